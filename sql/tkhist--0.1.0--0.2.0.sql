-- What tkhist stores moves from tables to materialized views. They are as durable, but no
-- publication takes them. The library writes to their heaps by the positions of the columns.

-- The bytes of users' values. A materialized view cannot have row-level security, so a role that may
-- read all data could select them; but this type does not print, and its cast needs a privilege.
CREATE TYPE tkhist_internal.sealed;
CREATE FUNCTION tkhist_internal.sealed_in(cstring) RETURNS tkhist_internal.sealed
LANGUAGE internal IMMUTABLE STRICT AS 'byteain';
CREATE FUNCTION tkhist_internal.sealed_out(tkhist_internal.sealed) RETURNS cstring
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'tkhist_sealed_out_wrapper';
CREATE TYPE tkhist_internal.sealed (INPUT = tkhist_internal.sealed_in, OUTPUT = tkhist_internal.sealed_out, STORAGE = external);
CREATE FUNCTION tkhist_internal.unseal(tkhist_internal.sealed) RETURNS bytea
LANGUAGE internal IMMUTABLE STRICT AS 'byteasend';
CREATE FUNCTION tkhist_internal.seal(bytea) RETURNS tkhist_internal.sealed
LANGUAGE internal IMMUTABLE STRICT AS 'byteasend';
REVOKE ALL ON FUNCTION tkhist_internal.unseal, tkhist_internal.seal FROM PUBLIC;
CREATE CAST (tkhist_internal.sealed AS bytea) WITH FUNCTION tkhist_internal.unseal;
COMMENT ON TYPE tkhist_internal.sealed IS 'bytes that only the owner of the extension can read, by a cast to bytea';
COMMENT ON CAST (tkhist_internal.sealed AS bytea) IS 'opens sealed bytes, for the owner of the extension';
COMMENT ON FUNCTION tkhist_internal.sealed_in IS 'reads sealed bytes as bytea does';
COMMENT ON FUNCTION tkhist_internal.sealed_out IS 'prints a word in place of sealed bytes';
COMMENT ON FUNCTION tkhist_internal.unseal IS 'the cast of sealed bytes to bytea';
COMMENT ON FUNCTION tkhist_internal.seal IS 'makes sealed bytes of a bytea';

ALTER TABLE tkhist_internal.builds RENAME TO old_stored_builds;
ALTER TABLE tkhist_internal.choice RENAME TO old_stored_choices;
ALTER TABLE tkhist_internal.members RENAME TO old_members;
ALTER TABLE tkhist_internal.state RENAME TO old_state;
ALTER TABLE tkhist_internal.changes RENAME TO old_changes;
ALTER TABLE tkhist_internal.attempts RENAME TO old_attempts;

-- For now this reads the old tables. It is replaced below.
CREATE FUNCTION tkhist_internal.rows_of(store text) RETURNS SETOF record LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY EXECUTE pg_catalog.format('SELECT %s FROM tkhist_internal.%I', CASE store
        WHEN 'state' THEN 'build, kind, object, stamp, root, bytes, built_at, tkhist_internal.seal(data)'
        WHEN 'changes' THEN 'build, layout, position, writer, row_count, root, part, tkhist_internal.seal(data)'
        ELSE '*' END, 'old_' || store);
END
$$;

-- A NULL option stands for its default.
CREATE MATERIALIZED VIEW tkhist_internal.stored_builds USING heap AS
SELECT * FROM tkhist_internal.rows_of('stored_builds') AS (
    id bigint, schema_name name, built_by name, method text, bins integer, top_k integer, sample_rows integer,
    categorical_threshold integer, epsilon double precision, scan_percent double precision)
WITH NO DATA;

-- The arrays run in parallel, with an element for each column involved. The numbers hold while
-- table_oids equals tables in this cluster; after a restore the names do.
CREATE MATERIALIZED VIEW tkhist_internal.stored_choices USING heap AS
SELECT * FROM tkhist_internal.rows_of('stored_choices') AS (
    id uuid, kind text, key_numbers smallint[], tables regclass[], column_names text[], table_oids oid[],
    column_numbers smallint[], cluster bigint)
WITH NO DATA;

CREATE MATERIALIZED VIEW tkhist_internal.members USING heap AS
SELECT * FROM tkhist_internal.rows_of('members') AS (relation oid, build bigint, root oid, stamp bigint, is_home boolean)
WITH NO DATA;

CREATE MATERIALIZED VIEW tkhist_internal.state USING heap AS
SELECT * FROM tkhist_internal.rows_of('state') AS (
    build bigint, kind smallint, object oid, stamp bigint, root oid, bytes integer,
    built_at timestamp with time zone, data tkhist_internal.sealed)
WITH NO DATA;

-- This has no index, no value is toasted, and VACUUM never locks it to truncate it, so that writers
-- never wait.
CREATE MATERIALIZED VIEW tkhist_internal.changes USING heap WITH (vacuum_truncate = false) AS
SELECT * FROM tkhist_internal.rows_of('changes') AS (
    build bigint, layout bigint, "position" bigint, writer xid8, row_count double precision, root oid, part oid,
    data tkhist_internal.sealed)
WITH NO DATA;
ALTER MATERIALIZED VIEW tkhist_internal.changes ALTER COLUMN data SET STORAGE PLAIN;

CREATE MATERIALIZED VIEW tkhist_internal.attempts USING heap AS
SELECT * FROM tkhist_internal.rows_of('attempts') AS (
    build bigint, started_at timestamp with time zone, not_before timestamp with time zone, failures integer,
    foreign_keys bigint)
WITH NO DATA;

-- Logical decoding passes over the rows that a REFRESH writes.
REFRESH MATERIALIZED VIEW tkhist_internal.stored_builds;
REFRESH MATERIALIZED VIEW tkhist_internal.stored_choices;
REFRESH MATERIALIZED VIEW tkhist_internal.members;
REFRESH MATERIALIZED VIEW tkhist_internal.state;
REFRESH MATERIALIZED VIEW tkhist_internal.changes;
REFRESH MATERIALIZED VIEW tkhist_internal.attempts;

-- Each is now defined as its own rows, so a script that refreshes every materialized view loses none.
CREATE OR REPLACE FUNCTION tkhist_internal.rows_of(store text) RETURNS SETOF record LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY EXECUTE pg_catalog.format('TABLE tkhist_internal.%I', store);
END
$$;
REVOKE ALL ON FUNCTION tkhist_internal.rows_of FROM PUBLIC;
COMMENT ON FUNCTION tkhist_internal.rows_of IS 'the rows that one of tkhist''s materialized views has';

CREATE OR REPLACE VIEW tkhist_tracking AS
SELECT t.tgrelid::pg_catalog.regclass AS table_name, coalesce(p.row_count, 0)::bigint AS pending_rows
FROM pg_catalog.pg_trigger t
LEFT JOIN (SELECT root, pg_catalog.max(row_count) AS row_count
           FROM (SELECT root, pg_catalog.sum(row_count) AS row_count
                 FROM tkhist_internal.changes GROUP BY root, build) by_build
           GROUP BY root) p ON p.root = t.tgrelid
WHERE t.tgname = 'tkhist_truncate' AND t.tgfoid = 'tkhist_internal.note_change'::pg_catalog.regproc
  AND NOT EXISTS (SELECT FROM pg_catalog.pg_inherits WHERE inhrelid = t.tgrelid);

CREATE OR REPLACE VIEW tkhist_rebuilds AS
SELECT b.schema_name, b.built_by, a.started_at AS last_attempt, a.not_before, coalesce(a.failures, 0) AS failures
FROM tkhist_internal.stored_builds b LEFT JOIN tkhist_internal.attempts a ON a.build = b.id;

-- Only this takes a table off the list of those that pg_dump copies.
ALTER EXTENSION tkhist DROP TABLE tkhist_internal.old_stored_builds;
ALTER EXTENSION tkhist DROP TABLE tkhist_internal.old_stored_choices;
DROP TABLE tkhist_internal.old_stored_builds, tkhist_internal.old_stored_choices, tkhist_internal.old_members,
    tkhist_internal.old_state, tkhist_internal.old_changes, tkhist_internal.old_attempts;

CREATE UNIQUE INDEX builds_pkey ON tkhist_internal.stored_builds (id);
CREATE UNIQUE INDEX builds_schema_name_built_by_key ON tkhist_internal.stored_builds (schema_name, built_by);
CREATE UNIQUE INDEX choice_pkey ON tkhist_internal.stored_choices (id);
CREATE UNIQUE INDEX members_pkey ON tkhist_internal.members (relation, build);
CREATE INDEX members_build ON tkhist_internal.members (build, root);
CREATE UNIQUE INDEX state_pkey ON tkhist_internal.state (build, kind, object);
CREATE INDEX state_object ON tkhist_internal.state (object);
CREATE UNIQUE INDEX attempts_pkey ON tkhist_internal.attempts (build);

COMMENT ON MATERIALIZED VIEW tkhist_internal.stored_builds IS 'the options that each role last built each schema with';
COMMENT ON MATERIALIZED VIEW tkhist_internal.stored_choices IS
    'joins and columns that users chose or workloads showed; holds names, never values';
COMMENT ON MATERIALIZED VIEW tkhist_internal.members IS 'which builds cover each table and partition';
COMMENT ON MATERIALIZED VIEW tkhist_internal.state IS
    'the synopsis of each table and key domain; holds values from users'' tables';
COMMENT ON MATERIALIZED VIEW tkhist_internal.changes IS 'the keys of tracked rows, until they are folded into the state';
COMMENT ON MATERIALIZED VIEW tkhist_internal.attempts IS 'the last automatic rebuild of each build';
COMMENT ON INDEX tkhist_internal.builds_pkey IS 'finds a build by its id';
COMMENT ON INDEX tkhist_internal.builds_schema_name_built_by_key IS 'finds the builds of a schema';
COMMENT ON INDEX tkhist_internal.choice_pkey IS 'finds a choice to update or delete';
COMMENT ON INDEX tkhist_internal.members_pkey IS 'finds the builds that cover a table';
COMMENT ON INDEX tkhist_internal.members_build IS 'finds the tables of a build';
COMMENT ON INDEX tkhist_internal.state_pkey IS 'finds a synopsis';
COMMENT ON INDEX tkhist_internal.state_object IS 'finds the domains of a table';
COMMENT ON INDEX tkhist_internal.attempts_pkey IS 'finds the last automatic rebuild of a build';

-- pg_dump copies only tables. These two stay empty: a dump takes the stored rows in their name, and
-- what a restore puts into them moves on at once. Unlogged tables are not published either.
CREATE UNLOGGED TABLE tkhist_internal.builds (LIKE tkhist_internal.stored_builds);
-- As text, the name of a table that the dump left out does not fail the restore.
CREATE UNLOGGED TABLE tkhist_internal.choice (
    id uuid, kind text, key_numbers smallint[], tables text[], column_names text[], table_oids oid[],
    column_numbers smallint[], cluster bigint);
COMMENT ON TABLE tkhist_internal.builds IS 'carries stored_builds through a dump and a restore';
COMMENT ON TABLE tkhist_internal.choice IS 'carries stored_choices through a dump and a restore';
SELECT pg_catalog.pg_extension_config_dump('tkhist_internal.builds', 'UNION ALL TABLE tkhist_internal.stored_builds');
SELECT pg_catalog.pg_extension_config_dump('tkhist_internal.choice',
    'UNION ALL SELECT id, kind, key_numbers, tables::pg_catalog.text[], column_names, table_oids, column_numbers, cluster
     FROM tkhist_internal.stored_choices
     WHERE NOT EXISTS (SELECT FROM pg_catalog.unnest(tables) t
                       WHERE NOT EXISTS (SELECT FROM pg_catalog.pg_class c WHERE c.oid = t::pg_catalog.oid))');

CREATE FUNCTION tkhist_internal.keep_restored()
RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_keep_restored_wrapper';
COMMENT ON FUNCTION tkhist_internal.keep_restored IS 'moves restored options and choices to where they are stored';
REVOKE ALL ON FUNCTION tkhist_internal.keep_restored FROM PUBLIC;
CREATE TRIGGER keep_restored AFTER INSERT ON tkhist_internal.builds EXECUTE FUNCTION tkhist_internal.keep_restored();
CREATE TRIGGER keep_restored AFTER INSERT ON tkhist_internal.choice EXECUTE FUNCTION tkhist_internal.keep_restored();
ALTER TABLE tkhist_internal.builds ENABLE ALWAYS TRIGGER keep_restored;
ALTER TABLE tkhist_internal.choice ENABLE ALWAYS TRIGGER keep_restored;
COMMENT ON TRIGGER keep_restored ON tkhist_internal.builds IS 'keeps the table empty';
COMMENT ON TRIGGER keep_restored ON tkhist_internal.choice IS 'keeps the table empty';

-- Take back whatever ALTER DEFAULT PRIVILEGES granted on the objects above.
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
        SELECT 'FUNCTION ' || p.oid::regprocedure::text, a.grantee
        FROM pg_catalog.pg_proc p, pg_catalog.aclexplode(p.proacl) a
        WHERE p.pronamespace = 'tkhist_internal'::regnamespace::oid AND a.grantee <> p.proowner
          AND p.proname IN ('seal', 'unseal', 'rows_of', 'keep_restored')
    LOOP
        EXECUTE 'REVOKE ALL ON ' || target || ' FROM '
            || CASE WHEN grantee = 0::oid THEN 'PUBLIC' ELSE grantee::regrole::text END;
    END LOOP;
END
$$;

-- A database's owner must be able to dump and restore the configuration.
GRANT SELECT ON tkhist_internal.builds, tkhist_internal.choice, tkhist_internal.stored_builds,
    tkhist_internal.stored_choices TO PUBLIC;
GRANT INSERT ON tkhist_internal.builds, tkhist_internal.choice TO pg_database_owner;

CREATE FUNCTION tkhist_build_all(
    method text DEFAULT 'default',
    bins integer DEFAULT NULL,
    top_k integer DEFAULT NULL,
    sample_rows integer DEFAULT NULL,
    categorical_threshold integer DEFAULT NULL,
    epsilon double precision DEFAULT NULL,
    scan_percent double precision DEFAULT NULL)
RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_build_all_wrapper';
COMMENT ON FUNCTION tkhist_build_all IS 'builds the state of every user schema of the database, and returns a summary';

CREATE FUNCTION tkhist_internal.waiting_rows()
RETURNS TABLE (table_name regclass, reason text, obstacle text, failures integer, last_attempt timestamp with time zone)
LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_waiting_rows_wrapper';
COMMENT ON FUNCTION tkhist_internal.waiting_rows IS 'the rows of tkhist_waiting';

CREATE VIEW tkhist_waiting AS SELECT * FROM tkhist_internal.waiting_rows();
COMMENT ON VIEW tkhist_waiting IS 'each table that the background worker could not refresh, and why';
GRANT SELECT ON tkhist_waiting TO PUBLIC;

CREATE FUNCTION tkhist_internal.reconcile()
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_reconcile_wrapper';
COMMENT ON FUNCTION tkhist_internal.reconcile IS 'brings the stored choices in line with the catalog, as the worker does';
REVOKE ALL ON FUNCTION tkhist_internal.reconcile FROM PUBLIC;
-- Exclusions get their names, and tracking becomes a choice.
SELECT tkhist_internal.reconcile();

CREATE FUNCTION tkhist_compare(
    queries text[] DEFAULT NULL,
    top integer DEFAULT NULL,
    "analyze" boolean DEFAULT false,
    timeout interval DEFAULT '10 s')
RETURNS TABLE (query text, query_id bigint, verdict text, plan_changes boolean,
               relations text, postgres_rows double precision, tkhist_rows double precision,
               postgres_ms double precision, tkhist_ms double precision, note text,
               postgres_plan text, tkhist_plan text)
LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_compare_wrapper';
COMMENT ON FUNCTION tkhist_compare IS
    'plans queries, or the top ones of pg_stat_statements, with tkhist off and on; worst regression first';

CREATE FUNCTION tkhist_internal.disabled_query_rows()
RETURNS TABLE (query_id bigint, note text, disabled_by name, disabled_at timestamp with time zone)
LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_disabled_query_rows_wrapper';
COMMENT ON FUNCTION tkhist_internal.disabled_query_rows IS 'the rows of tkhist_disabled_queries';

-- A materialized view, because no publication takes one. The library reads and writes its heap by
-- the positions of the columns. The function returns the rows it has, so a REFRESH loses none.
CREATE MATERIALIZED VIEW tkhist_internal.disabled_queries USING heap WITH (vacuum_truncate = false)
AS SELECT * FROM tkhist_internal.disabled_query_rows();
COMMENT ON MATERIALIZED VIEW tkhist_internal.disabled_queries IS 'the query ids that tkhist leaves to PostgreSQL';

CREATE VIEW tkhist_disabled_queries AS SELECT * FROM tkhist_internal.disabled_query_rows();
COMMENT ON VIEW tkhist_disabled_queries IS 'each statement that is planned without tkhist in this database';
GRANT SELECT ON tkhist_disabled_queries TO PUBLIC;

CREATE FUNCTION tkhist_disable_query(query_id bigint, note text DEFAULT NULL)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_disable_query_wrapper';
COMMENT ON FUNCTION tkhist_disable_query IS 'makes all sessions plan the statement with this query id without tkhist';

CREATE FUNCTION tkhist_enable_query(query_id bigint)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_enable_query_wrapper';
COMMENT ON FUNCTION tkhist_enable_query IS 'undoes tkhist_disable_query; false if the query id was not disabled';
REVOKE ALL ON FUNCTION tkhist_disable_query, tkhist_enable_query FROM PUBLIC;

-- tkhist_explain gains columns, and a function's result cannot be altered. The old function stays
-- for users' views on it, and the new one gets its grants.
ALTER FUNCTION tkhist_explain(text, boolean) RENAME TO explain_0_1_0;
ALTER FUNCTION explain_0_1_0(text, boolean) SET SCHEMA tkhist_internal;
CREATE FUNCTION tkhist_explain(query text, "analyze" boolean DEFAULT false)
RETURNS TABLE (node text, relations text, postgres_rows double precision, tkhist_rows double precision,
               true_rows double precision, postgres_q_error double precision, tkhist_q_error double precision,
               reason text, note text, evidence text, probes bigint, probe_pages bigint)
LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_explain_wrapper';
COMMENT ON FUNCTION tkhist_explain IS
    'each scan and join of a query''s plan, with PostgreSQL''s estimate, tkhist''s, and optionally the true rows';

DO $$
DECLARE
    earlier constant regprocedure := 'tkhist_internal.explain_0_1_0(text, boolean)';
    grants constant aclitem[] := (SELECT proacl FROM pg_catalog.pg_proc WHERE oid = earlier);
    granted record;
BEGIN
    IF grants IS NOT NULL THEN
        REVOKE ALL ON FUNCTION tkhist_explain FROM PUBLIC;
        FOR granted IN SELECT * FROM pg_catalog.aclexplode(grants) LOOP
            EXECUTE pg_catalog.format('GRANT EXECUTE ON FUNCTION tkhist_explain TO %s %s',
                CASE granted.grantee WHEN 0 THEN 'PUBLIC' ELSE granted.grantee::regrole::text END,
                CASE WHEN granted.is_grantable THEN 'WITH GRANT OPTION' END);
        END LOOP;
    END IF;
END
$$;
