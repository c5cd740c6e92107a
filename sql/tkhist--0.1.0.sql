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
