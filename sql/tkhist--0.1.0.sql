-- The extension's tables have a schema of their own, out of reach of
-- GRANT ... ON ALL TABLES IN SCHEMA for the schema that holds the functions.
CREATE SCHEMA tkhist_internal;
COMMENT ON SCHEMA tkhist_internal IS 'tkhist''s own tables; use the tkhist_* functions and views instead';

CREATE TABLE tkhist_internal.state (build bigint);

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

-- A database owner's pg_dump must be able to read the choices.
GRANT USAGE ON SCHEMA tkhist_internal TO PUBLIC;
GRANT SELECT ON tkhist_internal.choice TO PUBLIC;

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
