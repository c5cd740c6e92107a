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
