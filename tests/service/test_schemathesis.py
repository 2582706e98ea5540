import subprocess
import sys
from pathlib import Path

from cluster import LASSO

CHECKS = "not_a_server_error," + ",".join(
    f"{part}_conformance" for part in ("status_code", "content_type", "response_schema", "response_headers")
)


def test_no_server_error_and_no_mismatch(cluster):
    front = cluster.serve()
    job = front.submit(LASSO, wait=30)
    # Real ids get past the 404s. Nothing may wait, and the last of the operations would delete them.
    (cluster.folder / "schemathesis.toml").write_text(
        f'[[operations]]\nexclude-method = "DELETE"\n'
        f'parameters = {{ id = "{job["id"]}", hash = "{job["matrix"]}", wait = 0 }}\n'
    )
    command = [
        Path(sys.executable).with_name("schemathesis"),
        "run",
        f"{front.url}/openapi.json",
        "--checks",
        CHECKS,
        "--seed",
        "1",
        "--max-examples",
        "25",
        "--phases",
        "examples,fuzzing",
        "--generation-database",
        "none",
    ]
    done = subprocess.run(command, cwd=cluster.folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    assert '"level": "error"' not in front.log.read_text()
