import os

T = {k: float(v) for k, v in (kv.split("=") for kv in os.environ.get("TUNE", "").split(",") if kv)}
