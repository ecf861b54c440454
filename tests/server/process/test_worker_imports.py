import subprocess
import sys


def test_a_worker_loads_no_large_library_that_most_deployments_never_use():
    code = "import sys, identity.server.process.worker; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=100).stdout
    assert "grpc" in loaded.split()
    assert {"alembic", "scim2_models", "sqlalchemy"}.isdisjoint(loaded.split())
