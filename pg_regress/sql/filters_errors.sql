-- A built-in function that fails on a stored value fails no query that would not meet that value.
\set ECHO none
\i pg_regress/include/checks.sql
\set ECHO all

-- Only the rows of kind 0 have a value that each function below accepts.
CREATE TABLE entries (id int PRIMARY KEY, kind int, value text, size int);
INSERT INTO entries
SELECT i, i % 10, CASE WHEN i % 10 = 0 THEN 'day' ELSE 'no (such ' || i % 10 END, (i % 10 > 0)::int * 2000000000
FROM generate_series(1, 20000) i;
CREATE INDEX ON entries (kind);
CREATE TABLE day (pattern text PRIMARY KEY);
INSERT INTO day VALUES ('(');
ANALYZE entries, day;
CALL build();

-- The errors are of the classes 22, 42 and 54. A leak would show as a warning at the commit.
BEGIN;
SELECT variant, reason, estimate(statement || ' AND kind = 0') > 0 AS is_planned
FROM variants('SELECT FROM entries WHERE %s', $$
    date_trunc(value, now()) < now() + '1 day'
    value::regclass = 'day'::regclass
    to_tsquery('simple', value) = 'day'
    length(repeat(value, size)) = 0
    length(array_fill(0, ARRAY[size])::text) = 2
$$), tkhist_explain(statement);
COMMIT;

-- The value of a sub-select is not given to an operator that the query never applies.
SELECT variant, true_rows(statement), estimate(statement) > 0 AS is_planned FROM variants('SELECT FROM entries e WHERE %s', $$
    id < 0 AND value ~ (SELECT pattern FROM day)
    id < 0 AND value LIKE (SELECT 'no\' FROM day)
    id > 0 OR EXISTS (SELECT FROM entries WHERE value ~* (SELECT pattern FROM day))
$$);

-- Functions that look at the server are not run, and those that send notices are not heard.
SELECT reason FROM variants('SELECT FROM entries WHERE %s', $$
    pg_get_viewdef(size::oid) IS NULL
    table_to_xml(size::regclass, true, true, '') IS NULL
    size + txid_current() < 0
$$), tkhist_explain(statement);
SELECT reason FROM tkhist_explain($$SELECT FROM entries WHERE numnode(plainto_tsquery('english', left(value, 2))) = 0$$);

\set ECHO none
\i pg_regress/include/cleanup.sql
