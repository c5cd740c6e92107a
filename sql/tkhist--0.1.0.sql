-- The extension's tables have a schema of their own, out of reach of
-- GRANT ... ON ALL TABLES IN SCHEMA for the schema that holds the functions.
CREATE SCHEMA tkhist_internal;
COMMENT ON SCHEMA tkhist_internal IS 'tkhist''s own tables; use the tkhist_* functions and views instead';

-- A NULL option stands for its default.
CREATE TABLE tkhist_internal.builds (
    id bigint PRIMARY KEY,
    schema_name name NOT NULL,
    built_by name NOT NULL,
    method text,
    bins integer,
    top_k integer,
    sample_rows integer,
    categorical_threshold integer,
    epsilon double precision,
    scan_percent double precision,
    UNIQUE (schema_name, built_by)
);
COMMENT ON TABLE tkhist_internal.builds IS 'the options that each role last built each schema with';
COMMENT ON INDEX tkhist_internal.builds_pkey IS 'finds a build by its id';
COMMENT ON INDEX tkhist_internal.builds_schema_name_built_by_key IS 'finds the builds of a schema';
SELECT pg_catalog.pg_extension_config_dump('tkhist_internal.builds', '');

-- The planner reads the next two tables directly, by the positions of their columns.
CREATE TABLE tkhist_internal.members (
    relation oid,
    build bigint,
    root oid NOT NULL,
    stamp bigint NOT NULL,
    is_home boolean NOT NULL,
    PRIMARY KEY (relation, build)
);
CREATE INDEX members_build ON tkhist_internal.members (build, stamp);
COMMENT ON TABLE tkhist_internal.members IS 'which builds cover each table and partition';
COMMENT ON INDEX tkhist_internal.members_pkey IS 'finds the builds that cover a table';
COMMENT ON INDEX tkhist_internal.members_build IS 'finds the tables of a build';

CREATE TABLE tkhist_internal.state (
    build bigint,
    kind smallint,
    object oid,
    stamp bigint NOT NULL,
    root oid NOT NULL,
    bytes integer NOT NULL,
    built_at timestamp with time zone NOT NULL,
    data bytea NOT NULL,
    PRIMARY KEY (build, kind, object)
);
-- Uncompressed, so that a slice can be read alone.
ALTER TABLE tkhist_internal.state ALTER COLUMN data SET STORAGE EXTERNAL;
-- Without a policy, no grant reveals a row.
ALTER TABLE tkhist_internal.state ENABLE ROW LEVEL SECURITY;
COMMENT ON TABLE tkhist_internal.state IS 'the synopsis of each table and key domain; holds values from users'' tables';
COMMENT ON INDEX tkhist_internal.state_pkey IS 'finds a synopsis';

-- One row for each choice. The arrays run in parallel, with an element for each column involved.
CREATE TABLE tkhist_internal.choice (
    id uuid PRIMARY KEY DEFAULT pg_catalog.gen_random_uuid(),
    kind text NOT NULL,
    key_numbers smallint[] NOT NULL,
    tables regclass[] NOT NULL,
    column_names text[] NOT NULL,
    -- The numbers hold while table_oids equals tables in this cluster; after a restore the names do.
    table_oids oid[] NOT NULL,
    column_numbers smallint[] NOT NULL,
    cluster bigint NOT NULL
);
COMMENT ON TABLE tkhist_internal.choice IS
    'joins and columns that users chose or workloads showed; holds names, never values';
COMMENT ON INDEX tkhist_internal.choice_pkey IS 'finds a choice to update or delete';
SELECT pg_catalog.pg_extension_config_dump('tkhist_internal.choice',
    'WHERE NOT EXISTS (SELECT FROM pg_catalog.unnest(tables) t
                       WHERE NOT EXISTS (SELECT FROM pg_catalog.pg_class c WHERE c.oid = t::pg_catalog.oid))');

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

-- Take back whatever ALTER DEFAULT PRIVILEGES granted on the schema and the tables above.
DO $$
DECLARE
    target text;
    grantee oid;
BEGIN
    FOR target, grantee IN
        SELECT 'TABLE ' || c.oid::regclass::text, a.grantee
        FROM pg_catalog.pg_class c, pg_catalog.aclexplode(c.relacl) a
        WHERE c.relnamespace = 'tkhist_internal'::regnamespace::oid AND a.grantee <> c.relowner
        UNION
        SELECT 'SCHEMA tkhist_internal', a.grantee
        FROM pg_catalog.pg_namespace n, pg_catalog.aclexplode(n.nspacl) a
        WHERE n.nspname = 'tkhist_internal' AND a.grantee <> n.nspowner
    LOOP
        EXECUTE 'REVOKE ALL ON ' || target || ' FROM '
            || CASE WHEN grantee = 0::oid THEN 'PUBLIC' ELSE grantee::regrole::text END;
    END LOOP;
END
$$;

-- A database owner's pg_dump must be able to read the configuration.
GRANT USAGE ON SCHEMA tkhist_internal TO PUBLIC;
GRANT SELECT ON tkhist_internal.builds, tkhist_internal.choice TO PUBLIC;

CREATE FUNCTION tkhist_build(
    schema text,
    method text DEFAULT 'default',
    bins integer DEFAULT NULL,
    top_k integer DEFAULT NULL,
    sample_rows integer DEFAULT NULL,
    categorical_threshold integer DEFAULT NULL,
    epsilon double precision DEFAULT NULL,
    scan_percent double precision DEFAULT NULL,
    workload text[] DEFAULT NULL,
    use_pg_stat_statements boolean DEFAULT false,
    categorical text[] DEFAULT NULL,
    exclude text[] DEFAULT NULL)
RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_build_wrapper';
COMMENT ON FUNCTION tkhist_build IS 'builds the state of a schema''s tables, and returns a summary';

CREATE FUNCTION tkhist_drop(schema text)
RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_drop_wrapper';
COMMENT ON FUNCTION tkhist_drop IS 'drops the state of a schema''s tables';

CREATE FUNCTION tkhist_internal.status_rows()
RETURNS TABLE (table_name regclass, status text, method text, row_count bigint, changed_share double precision,
               join_keys integer, state_bytes bigint, built_at timestamp with time zone)
LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_status_rows_wrapper';
COMMENT ON FUNCTION tkhist_internal.status_rows IS 'the rows of tkhist_status';

CREATE VIEW tkhist_status AS SELECT * FROM tkhist_internal.status_rows();
COMMENT ON VIEW tkhist_status IS 'each table that has state: whether it is in use, its size and its age';

CREATE FUNCTION tkhist_internal.progress_rows()
RETURNS TABLE (pid integer, datid oid, schema_id oid, phase text, table_id oid,
               tables_done bigint, tables_total bigint, rows_read bigint)
LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_progress_rows_wrapper';
COMMENT ON FUNCTION tkhist_internal.progress_rows IS 'the rows of tkhist_progress';

CREATE VIEW tkhist_progress AS
SELECT p.pid, d.datname, n.nspname AS schema_name, p.phase, c.oid::regclass AS table_name,
       p.tables_done, p.tables_total, p.rows_read
FROM tkhist_internal.progress_rows() p
JOIN pg_catalog.pg_database d ON d.oid = p.datid
LEFT JOIN pg_catalog.pg_namespace n ON n.oid = p.schema_id AND d.datname = pg_catalog.current_database()
LEFT JOIN pg_catalog.pg_class c ON c.oid = p.table_id AND d.datname = pg_catalog.current_database();
COMMENT ON VIEW tkhist_progress IS 'each build that is running on this server';

GRANT SELECT ON tkhist_status, tkhist_progress TO PUBLIC;

CREATE FUNCTION tkhist_joins(schema text, workload text[] DEFAULT NULL, use_pg_stat_statements boolean DEFAULT false)
RETURNS TABLE (left_table regclass, left_columns text[], right_table regclass, right_columns text[], origin text)
LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_joins_wrapper';
COMMENT ON FUNCTION tkhist_joins(text, text[], boolean) IS
    'lists the joins that a build of the schema would use, and remembers nothing';

CREATE FUNCTION tkhist_add_join(left_table regclass, left_columns text[], right_table regclass, right_columns text[])
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_add_join_wrapper';
COMMENT ON FUNCTION tkhist_add_join(regclass, text[], regclass, text[]) IS
    'declares a join on lists of columns for later builds';

CREATE FUNCTION tkhist_add_join(left_table regclass, left_column text, right_table regclass, right_column text)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_add_join_wrapper';
COMMENT ON FUNCTION tkhist_add_join(regclass, text, regclass, text) IS
    'declares a join on one column for later builds';

CREATE FUNCTION tkhist_remove_join(left_table regclass, left_columns text[], right_table regclass, right_columns text[])
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_remove_join_wrapper';
COMMENT ON FUNCTION tkhist_remove_join(regclass, text[], regclass, text[]) IS
    'keeps a join on lists of columns out of later builds, whatever its origin';

CREATE FUNCTION tkhist_remove_join(left_table regclass, left_column text, right_table regclass, right_column text)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_remove_join_wrapper';
COMMENT ON FUNCTION tkhist_remove_join(regclass, text, regclass, text) IS
    'keeps a join on one column out of later builds, whatever its origin';

CREATE FUNCTION tkhist_exclude_column(table_name regclass, column_name text)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_exclude_column_wrapper';
COMMENT ON FUNCTION tkhist_exclude_column(regclass, text) IS
    'keeps the values of a column out of later builds';

CREATE FUNCTION tkhist_include_column(table_name regclass, column_name text)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_include_column_wrapper';
COMMENT ON FUNCTION tkhist_include_column(regclass, text) IS
    'lifts the exclusion of a column';

CREATE FUNCTION tkhist_explain(query text, "analyze" boolean DEFAULT false)
RETURNS TABLE (node text, relations text, postgres_rows double precision, tkhist_rows double precision,
               true_rows double precision, postgres_q_error double precision, tkhist_q_error double precision,
               reason text, note text)
LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_explain_wrapper';
COMMENT ON FUNCTION tkhist_explain IS
    'each scan and join of a query''s plan, with PostgreSQL''s estimate, tkhist''s, and optionally the true rows';

CREATE FUNCTION tkhist_dominant_paths(query text, max_paths integer DEFAULT 10)
RETURNS TABLE (join_columns text, key text, share double precision, estimated_rows double precision)
LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_dominant_paths_wrapper';
COMMENT ON FUNCTION tkhist_dominant_paths IS 'the keys that dominate a query''s joins; never runs the query';

CREATE FUNCTION tkhist_histogram(table_name regclass, column_name text)
RETURNS TABLE (kind text, bin integer, value text, row_count bigint, nv bigint, ndv bigint, bac double precision,
               bar text)
LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_histogram_wrapper';
COMMENT ON FUNCTION tkhist_histogram(regclass, text) IS
    'the bins and top keys of a key column, or the histogram of a filter column';

CREATE FUNCTION tkhist_histogram(table_name regclass, column_names text[])
RETURNS TABLE (kind text, bin integer, value text, row_count bigint, nv bigint, ndv bigint, bac double precision,
               bar text)
LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_histogram_wrapper';
COMMENT ON FUNCTION tkhist_histogram(regclass, text[]) IS 'the bins and top keys of a key of several columns';

CREATE FUNCTION tkhist_internal.key_rows()
RETURNS TABLE (table_name regclass, columns text[], domain integer, is_unique boolean, bins integer,
               dominant_keys integer, largest_container integer, error_bound double precision)
LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_key_rows_wrapper';
COMMENT ON FUNCTION tkhist_internal.key_rows IS 'the rows of tkhist_keys';

CREATE VIEW tkhist_keys AS SELECT * FROM tkhist_internal.key_rows();
COMMENT ON VIEW tkhist_keys IS 'each join key that the current role may read, with its error bound';

CREATE FUNCTION tkhist_internal.counter_rows()
RETURNS TABLE (counter text, reason text, count bigint)
LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_counter_rows_wrapper';
COMMENT ON FUNCTION tkhist_internal.counter_rows IS 'the rows of tkhist_counters';

CREATE VIEW tkhist_counters AS SELECT * FROM tkhist_internal.counter_rows();
COMMENT ON VIEW tkhist_counters IS 'the estimates that this server has served, and those it declined by reason';

CREATE FUNCTION tkhist_reset_counters()
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_reset_counters_wrapper';
COMMENT ON FUNCTION tkhist_reset_counters IS 'sets tkhist_counters to zero, for the whole server';
REVOKE ALL ON FUNCTION tkhist_reset_counters FROM PUBLIC;

CREATE FUNCTION tkhist_internal.memory_rows()
RETURNS TABLE (used_bytes bigint, capacity_bytes bigint)
LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_memory_rows_wrapper';
COMMENT ON FUNCTION tkhist_internal.memory_rows IS 'the row of tkhist_memory';

CREATE VIEW tkhist_memory AS SELECT * FROM tkhist_internal.memory_rows();
COMMENT ON VIEW tkhist_memory IS 'the shared memory that holds state, for all databases';

GRANT SELECT ON tkhist_keys, tkhist_counters, tkhist_memory TO PUBLIC;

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
