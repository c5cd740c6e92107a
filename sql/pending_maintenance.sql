
-- These two tables belong before the block that takes back default privileges.

-- Writers append to this table directly, by the positions of its columns. It has no index, no value
-- is toasted, and VACUUM never locks it to truncate it, so that they never wait.
CREATE TABLE tkhist_internal.changes (
    build bigint NOT NULL,
    layout bigint NOT NULL,
    position bigint NOT NULL,
    writer xid8 NOT NULL,
    row_count double precision NOT NULL,
    root oid NOT NULL,
    part oid NOT NULL,
    data bytea NOT NULL
) WITH (vacuum_truncate = false);
ALTER TABLE tkhist_internal.changes
    ALTER COLUMN data SET STORAGE PLAIN,
    ALTER COLUMN data SET STATISTICS 0,
    -- Or a publication of all tables would forbid deletes.
    REPLICA IDENTITY FULL,
    ENABLE ROW LEVEL SECURITY;
COMMENT ON TABLE tkhist_internal.changes IS 'the keys of tracked rows, until they are folded into the state';

CREATE TABLE tkhist_internal.attempts (
    build bigint PRIMARY KEY,
    started_at timestamp with time zone NOT NULL,
    not_before timestamp with time zone NOT NULL,
    failures integer NOT NULL,
    foreign_keys bigint
);
COMMENT ON TABLE tkhist_internal.attempts IS 'the last automatic rebuild of each build';
COMMENT ON INDEX tkhist_internal.attempts_pkey IS 'finds the last automatic rebuild of a build';

CREATE FUNCTION tkhist_internal.note_change()
RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_note_change_wrapper';
COMMENT ON FUNCTION tkhist_internal.note_change IS 'the function of the triggers that tkhist_track creates';
-- Table owners create the triggers, also in a restore.
GRANT EXECUTE ON FUNCTION tkhist_internal.note_change TO PUBLIC;

CREATE FUNCTION tkhist_track(schema text)
RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_track_wrapper';
COMMENT ON FUNCTION tkhist_track IS 'makes the state of a schema''s tables follow their changes';

CREATE FUNCTION tkhist_untrack(schema text)
RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_untrack_wrapper';
COMMENT ON FUNCTION tkhist_untrack IS 'stops tracking a schema''s tables';

CREATE FUNCTION tkhist_sync(schema text)
RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_sync_wrapper';
COMMENT ON FUNCTION tkhist_sync IS 'folds the tracked changes of a schema into its state now';

CREATE VIEW tkhist_tracking AS
SELECT t.tgrelid::pg_catalog.regclass AS table_name, coalesce(p.row_count, 0)::bigint AS pending_rows
FROM pg_catalog.pg_trigger t
LEFT JOIN (SELECT root, pg_catalog.max(row_count) AS row_count
           FROM (SELECT root, pg_catalog.sum(row_count) AS row_count
                 FROM tkhist_internal.changes GROUP BY root, build) by_build
           GROUP BY root) p ON p.root = t.tgrelid
WHERE t.tgname = 'tkhist_truncate' AND t.tgfoid = 'tkhist_internal.note_change'::pg_catalog.regproc
  AND NOT EXISTS (SELECT FROM pg_catalog.pg_inherits WHERE inhrelid = t.tgrelid);
COMMENT ON VIEW tkhist_tracking IS 'each tracked table, and its changed rows that are not folded into the state yet';

CREATE VIEW tkhist_rebuilds AS
SELECT b.schema_name, b.built_by, a.started_at AS last_attempt, a.not_before, coalesce(a.failures, 0) AS failures
FROM tkhist_internal.builds b LEFT JOIN tkhist_internal.attempts a ON a.build = b.id;
COMMENT ON VIEW tkhist_rebuilds IS 'each build that the background worker looks after, and its last automatic rebuild';

GRANT SELECT ON tkhist_tracking, tkhist_rebuilds TO PUBLIC;

CREATE FUNCTION tkhist_internal.wake_worker()
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_wake_worker_wrapper';
COMMENT ON FUNCTION tkhist_internal.wake_worker IS 'asks the background worker to visit this database after the commit';
REVOKE ALL ON FUNCTION tkhist_internal.wake_worker FROM PUBLIC;
-- The worker seldom visits a database that it found without the extension.
SELECT tkhist_internal.wake_worker();
