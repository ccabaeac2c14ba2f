"""AMPL's .sol format, after Gay, "Hooking Your Solver to AMPL"."""

from collections.abc import Sequence
from pathlib import Path


def write_sol(
    path: Path,
    message: str,
    code: int,
    sizes: tuple[int, int],
    duals: Sequence[float] = (),
    values: Sequence[float] = (),
    reduced_costs: Sequence[float] = (),
) -> None:
    """``sizes`` counts the constraints and the variables. The numbers are all there, or none."""
    lines: list[object] = [line for line in message.splitlines() if line.strip()]  # an empty line ends the message
    lines += ["", "Options", 3, 1, 1, 0, sizes[0], len(duals), sizes[1], len(values), *duals, *values]
    lines.append(f"objno 0 {code}")
    if entries := [f"{j} {cost}" for j, cost in enumerate(reduced_costs) if cost]:
        lines += [f"suffix 4 {len(entries)} 3 0 0", "rc", *entries]
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
