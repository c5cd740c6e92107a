-- Each index is costed by its own conditions, not by those of the whole scan.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/plans.sql
\i pg_regress/include/verdicts.sql
\set ECHO all

-- ANALYZE and the build see only NULLs in batch, so its index looks as if it found nothing.
CREATE TABLE invoices (id int PRIMARY KEY, batch bigint, payer int, memo char(60)) WITH (autovacuum_enabled = off);
INSERT INTO invoices SELECT i, NULL, 1 + i * 7 % 600, '' FROM generate_series(1, 24000) i;
CREATE INDEX by_batch ON invoices (batch);
CREATE INDEX by_payer ON invoices (payer);
VACUUM ANALYZE invoices;
CALL build();
UPDATE invoices SET batch = CASE WHEN id % 4801 = 0 THEN 8 ELSE 7 END WHERE id % 7 > 1;
VACUUM invoices;

CREATE FUNCTION checks.indexes(plan jsonb) RETURNS text LANGUAGE sql
RETURN (SELECT string_agg(node ->> 'Index Name', ', ') FROM nodes(plan) node);
CREATE FUNCTION checks.choices(lines text)
RETURNS TABLE (true_rows float8, stock text, ours text, variant text) LANGUAGE sql AS $$
    SELECT true_rows(statement), indexes(stock_plan(statement)), indexes(plan(statement)), variant
    FROM variants('SELECT memo FROM invoices WHERE %s', lines)
$$;

-- Batch 7 has most of the rows, and batch 8 a few.
SELECT batch, count(*) FROM invoices GROUP BY batch ORDER BY batch;
SELECT * FROM choices($$
    batch IS NOT NULL AND payer = 44
    batch = 8 AND payer < 300
$$);

-- Once a build has seen the batches, which ANALYZE still has not.
CALL build();
SELECT * FROM choices($$
    batch = 7 AND payer = 44
    batch IS NOT NULL AND payer = 44
    batch > 0 AND payer IN (44, 45)
    batch = 8 AND payer < 300
$$);

\set ECHO none
\i pg_regress/include/cleanup.sql
