-- The extension's tables have a schema of their own, out of reach of
-- GRANT ... ON ALL TABLES IN SCHEMA for the schema that holds the functions.
CREATE SCHEMA tkhist_internal;
COMMENT ON SCHEMA tkhist_internal IS 'tkhist''s own tables; use the tkhist_* functions and views instead';

CREATE TABLE tkhist_internal.state (build bigint);
