"""Writes AMPL's .sol format, as described by Gay, "Hooking Your Solver to AMPL"."""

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
    """Write a .sol file in text form.

    ``code`` is AMPL's ``solve_result_num``, and ``sizes`` the numbers of constraints and of variables. ``duals``,
    ``values`` and ``reduced_costs`` are each either complete, in the order of the .nl file, or empty. The reduced costs
    are written as the suffix ``rc``.
    """
    lines: list[object] = [line for line in message.splitlines() if line.strip()]  # an empty line ends the message
    lines += ["", "Options", 3, 1, 1, 0, sizes[0], len(duals), sizes[1], len(values), *duals, *values]
    lines.append(f"objno 0 {code}")
    if entries := [f"{j} {cost}" for j, cost in enumerate(reduced_costs) if cost]:
        lines += [f"suffix 4 {len(entries)} 3 0 0", "rc", *entries]
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
