"""A pgbouncer in front of a scratch cluster."""

import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager

from harness.cluster import Cluster
from harness.process import as_server_user, wait_until

PGBOUNCER = shutil.which("pgbouncer") or shutil.which("/usr/sbin/pgbouncer")
PORT = 6432


@contextmanager
def one_pooled_connection(cluster: Cluster) -> Iterator[int]:
    """All its clients take turns on one backend. Gives the port of its Unix socket in the cluster's folder."""
    users, settings = cluster.folder / "users.txt", cluster.folder / "pgbouncer.ini"
    users.write_text('"postgres" ""\n')
    settings.write_text(
        f"[databases]\n* = host={cluster.folder} port={cluster.port}\n"
        f"[pgbouncer]\nunix_socket_dir = {cluster.folder}\nlisten_port = {PORT}\n"
        f"auth_type = trust\nauth_file = {users}\npool_mode = transaction\ndefault_pool_size = 1\n"
    )
    with subprocess.Popen([str(PGBOUNCER), "--quiet", settings], **as_server_user()) as process:
        try:
            wait_until(lambda: cluster.run("pg_isready", f"--port={PORT}", check=False).returncode == 0, "pgbouncer")
            yield PORT
        finally:
            process.terminate()
