-- Probes through GIN, GiST, SP-GiST and hash indexes, and the steps of a recursive CTE.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/plans.sql
\set ECHO all

CREATE TABLE parts (id int PRIMARY KEY, within int REFERENCES parts, tags int[], words tsvector, facts jsonb,
                    sizes int4range, maker inet, serial text);
CREATE FUNCTION made(i int, kind int) RETURNS parts LANGUAGE sql
RETURN (i, CASE WHEN i BETWEEN 2 AND 50 THEN 1 WHEN i BETWEEN 51 AND 56 THEN i - 1 WHEN i > 56 THEN 2 + i % 40 END,
        ARRAY[kind, i % 7 + 1000], format('k%s w%s', kind, i % 11)::tsvector, jsonb_build_object('kind', kind),
        int4range(kind * 10, kind * 10 + 5), '10.0.0.0'::inet + kind, 's' || kind)::parts;
INSERT INTO parts SELECT (made(i, i % 300)).* FROM generate_series(1, 12000) i;
CREATE INDEX ON parts (within);
CREATE INDEX ON parts USING gin (tags);
CREATE INDEX ON parts USING gin (words);
CREATE INDEX ON parts USING gin (facts);
CREATE INDEX ON parts USING gist (sizes);
CREATE INDEX ON parts USING spgist (maker);
CREATE INDEX ON parts USING hash (serial);
VACUUM ANALYZE parts;
CALL build();

-- The branch from 50 has 7 parts, in a tree whose others have hundreds.
SELECT ok FROM beats_stock(1.5, $$
    WITH RECURSIVE below AS (SELECT id FROM parts WHERE id = 50 UNION ALL SELECT p.id FROM parts p JOIN below b ON p.within = b.id)
    TABLE below $$);

-- These rows take the room of deleted ones, so no sample of new pages finds them.
DELETE FROM parts WHERE id > 100 AND id % 30 = 0;
VACUUM parts;
INSERT INTO parts SELECT (made(i, 500)).* FROM generate_series(12001, 12300) i;
SELECT ok, evidence('SELECT FROM parts WHERE ' || variant), variant FROM beats_stock(1.5, 'SELECT FROM parts WHERE %s', $$
    tags @> '{500}'
    tags && '{500, 501}'
    words @@ 'k500'::tsquery
    facts @> '{"kind": 500}'
    sizes @> 5002
    maker = '10.0.1.244'
    serial = 's500'
$$);

\set ECHO none
\i pg_regress/include/cleanup.sql
