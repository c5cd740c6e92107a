"""Look-ups are cheaper only in a table that is in memory."""

import os
from pathlib import Path

import pytest

SCHEMA = """
CREATE EXTENSION IF NOT EXISTS tkhist;
CREATE TABLE parts (id int PRIMARY KEY, shelf int);
CREATE TABLE picks (part_id int REFERENCES parts, note text);
INSERT INTO parts SELECT i, i % 250 FROM generate_series(1, 5000) i;
INSERT INTO picks SELECT 1 + i * 7919 % 5000, repeat('x', 100) FROM generate_series(1, 60000) i;
CREATE INDEX ON picks (part_id);
ANALYZE;
SELECT tkhist_build('public');
"""
QUERY = "SELECT note FROM parts JOIN picks ON part_id = id WHERE shelf BETWEEN 100 AND 103"


def looks_up(cluster):
    with cluster.connect() as session:
        return "picks_part_id_idx" in str(session.explain(QUERY))


def test_shared_buffers_and_the_kernels_cache_count(cluster):
    cluster.psql(SCHEMA)
    path = cluster.value("SELECT current_setting('data_directory') || '/' || pg_relation_filepath('picks')")
    assert looks_up(cluster)

    cluster.restart()
    with Path(path).open("rb") as file:
        file.read()
        assert looks_up(cluster)
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        try:
            os.preadv(file.fileno(), [bytearray(1)], 0, os.RWF_NOWAIT)
        except BlockingIOError:
            assert not looks_up(cluster)
        except OSError:
            pytest.skip("This file system does not tell what is cached.")
        else:
            pytest.skip("This file system keeps files in memory.")
