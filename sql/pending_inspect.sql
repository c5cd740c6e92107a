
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
