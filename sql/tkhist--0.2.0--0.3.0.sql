-- A dump from a standby has no rows of unlogged tables, so options and choices also travel as the
-- body of a function in this schema. The library writes it, and it is no member of the extension.
CREATE SCHEMA tkhist_choices;
COMMENT ON SCHEMA tkhist_choices IS 'the copy of tkhist''s options and choices that a dump carries';

-- Take back whatever ALTER DEFAULT PRIVILEGES granted on it.
DO $$
DECLARE
    grantee oid;
BEGIN
    FOR grantee IN
        SELECT DISTINCT a.grantee FROM pg_catalog.pg_namespace n, pg_catalog.aclexplode(n.nspacl) a
        WHERE n.nspname = 'tkhist_choices' AND a.grantee <> n.nspowner
    LOOP
        EXECUTE 'REVOKE ALL ON SCHEMA tkhist_choices FROM '
            || CASE WHEN grantee = 0::oid THEN 'PUBLIC' ELSE grantee::regrole::text END;
    END LOOP;
END
$$;
-- A database's owner must be able to restore the function.
GRANT USAGE, CREATE ON SCHEMA tkhist_choices TO pg_database_owner;

-- The stored names lag behind a renamed column until the worker's next visit.
CREATE FUNCTION tkhist_internal.current_names(choice tkhist_internal.stored_choices) RETURNS text[]
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
SELECT ARRAY(
    SELECT coalesce((SELECT attname::text FROM pg_attribute
                     WHERE (attrelid, attnum) = (choice.tables[i], choice.column_numbers[i])
                       AND attrelid = choice.table_oids[i] AND attnum > 0 AND NOT attisdropped
                       AND choice.cluster = (SELECT system_identifier FROM pg_control_system())),
                    choice.column_names[i])
    FROM generate_subscripts(choice.column_names, 1) i)
$$;
COMMENT ON FUNCTION tkhist_internal.current_names IS 'the names that the columns of a choice have now';
GRANT EXECUTE ON FUNCTION tkhist_internal.current_names TO PUBLIC;

-- A dump of only data still carries the choices as rows.
SELECT pg_catalog.pg_extension_config_dump('tkhist_internal.choice',
    'UNION ALL SELECT id, kind, key_numbers, tables::pg_catalog.text[], tkhist_internal.current_names(s), table_oids,
                      column_numbers, cluster
     FROM tkhist_internal.stored_choices s
     WHERE NOT EXISTS (SELECT FROM pg_catalog.unnest(tables) t
                       WHERE NOT EXISTS (SELECT FROM pg_catalog.pg_class c WHERE c.oid = t::pg_catalog.oid))');

CREATE FUNCTION tkhist_internal.note_rename()
RETURNS event_trigger LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_note_rename_wrapper';
COMMENT ON FUNCTION tkhist_internal.note_rename IS 'keeps the names in tkhist_choices current';
-- ALTER INDEX can rename a table too.
CREATE EVENT TRIGGER tkhist_note_rename ON ddl_command_start
WHEN TAG IN ('ALTER TABLE', 'ALTER FOREIGN TABLE', 'ALTER MATERIALIZED VIEW', 'ALTER VIEW', 'ALTER INDEX', 'ALTER SCHEMA')
EXECUTE FUNCTION tkhist_internal.note_rename();
ALTER EVENT TRIGGER tkhist_note_rename ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER tkhist_note_rename IS 'keeps the names in tkhist_choices current';

-- A REFRESH keeps the rows that this returns. Under READ COMMITTED they are read once it has its lock, so
-- they are all. An older snapshot would miss some.
CREATE OR REPLACE FUNCTION tkhist_internal.rows_of(store text) RETURNS SETOF record
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('transaction_isolation') IN ('repeatable read', 'serializable') THEN
        RAISE invalid_transaction_state USING
            MESSAGE = format('cannot refresh tkhist_internal.%I at this isolation level', store),
            DETAIL = 'It would lose what other sessions have stored since this transaction began.',
            HINT = 'Leave out the schema tkhist_internal, which never needs a refresh.';
    END IF;
    RETURN QUERY EXECUTE format('TABLE tkhist_internal.%I', store);
END
$$;

CREATE FUNCTION tkhist_internal.refuse_emptying()
RETURNS event_trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    emptied constant text := (
        SELECT min(object_identity) FROM pg_event_trigger_ddl_commands() JOIN pg_class ON oid = objid
        WHERE schema_name = 'tkhist_internal' AND NOT relispopulated);
BEGIN
    IF emptied IS NOT NULL THEN
        RAISE feature_not_supported USING
            MESSAGE = format('cannot refresh %s with no data', emptied),
            DETAIL = 'It holds the only copy of what tkhist has stored.',
            HINT = 'Leave out the schema tkhist_internal. tkhist_drop deletes the state of a schema.';
    END IF;
END
$$;
COMMENT ON FUNCTION tkhist_internal.refuse_emptying IS 'fails a REFRESH that has emptied one of tkhist''s stores';
CREATE EVENT TRIGGER tkhist_refuse_emptying ON ddl_command_end WHEN TAG IN ('REFRESH MATERIALIZED VIEW')
EXECUTE FUNCTION tkhist_internal.refuse_emptying();
ALTER EVENT TRIGGER tkhist_refuse_emptying ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER tkhist_refuse_emptying IS 'keeps REFRESH ... WITH NO DATA from emptying tkhist''s stores';

-- Ordinary tracking triggers become choices, and the commit writes the copy of all choices.
SELECT tkhist_internal.reconcile();

-- Version 0.2.0 hid each tracking trigger from dumps by naming it as its own parent. This undoes that, and
-- leaves the row that PostgreSQL writes for an internal trigger. To drop and create the triggers would
-- lock every tracked table against reads, and could overflow the lock table.
UPDATE pg_catalog.pg_trigger SET tgparentid = 0, tgisinternal = true
WHERE tgfoid = 'tkhist_internal.note_change'::pg_catalog.regproc::pg_catalog.oid
  AND tgname IN ('tkhist_track', 'tkhist_truncate') AND tgparentid IN (0::pg_catalog.oid, oid);

-- The bit 32 of tgtype stands for TRUNCATE. An ordinary trigger has come with a dump of 0.1.0.
CREATE OR REPLACE VIEW tkhist_tracking AS
SELECT t.tgrelid::pg_catalog.regclass AS table_name, coalesce(p.row_count, 0)::bigint AS pending_rows
FROM (SELECT DISTINCT tgrelid FROM pg_catalog.pg_trigger
      WHERE tgfoid = 'tkhist_internal.note_change'::pg_catalog.regproc::pg_catalog.oid
        AND (tgisinternal AND tgtype & 32::smallint <> 0 OR tgname = 'tkhist_truncate')) t
LEFT JOIN (SELECT root, pg_catalog.max(row_count) AS row_count
           FROM (SELECT root, pg_catalog.sum(row_count) AS row_count
                 FROM tkhist_internal.changes GROUP BY root, build) by_build
           GROUP BY root) p ON p.root = t.tgrelid
WHERE NOT EXISTS (SELECT FROM pg_catalog.pg_inherits WHERE inhrelid = t.tgrelid);

-- tkhist_explain gains columns, and a function's result cannot be altered. The old function stays
-- for users' views on it, and the new one gets its grants.
ALTER FUNCTION tkhist_explain(text, boolean) RENAME TO explain_0_2_0;
ALTER FUNCTION explain_0_2_0(text, boolean) SET SCHEMA tkhist_internal;
CREATE FUNCTION tkhist_explain(query text, "analyze" boolean DEFAULT false)
RETURNS TABLE (node text, relations text, postgres_rows double precision, tkhist_rows double precision,
               true_rows double precision, postgres_q_error double precision, tkhist_q_error double precision,
               reason text, note text, evidence text, probes bigint, probe_pages bigint,
               low_rows double precision, high_rows double precision)
LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_explain_wrapper';
COMMENT ON FUNCTION tkhist_explain IS
    'each scan and join of a query''s plan, with PostgreSQL''s estimate, tkhist''s, and optionally the true rows';

DO $$
DECLARE
    earlier constant regprocedure := 'tkhist_internal.explain_0_2_0(text, boolean)';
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

CREATE FUNCTION tkhist_record(query text, "analyze" boolean DEFAULT false)
RETURNS TABLE (file_name text, content bytea)
LANGUAGE c AS 'MODULE_PATHNAME', 'tkhist_record_wrapper';
COMMENT ON FUNCTION tkhist_record IS 'files from which a query''s estimates can be made again without a server';
