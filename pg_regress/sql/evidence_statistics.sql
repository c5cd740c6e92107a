-- Where PostgreSQL's statistics know more than the synopsis, they stand.
\set ECHO none
\i pg_regress/include/checks.sql
\set ECHO all

CREATE TABLE recipes (id int PRIMARY KEY, spices int[], steps tsvector, facts jsonb, season int4range, oven int, tray int);
INSERT INTO recipes
SELECT i, ARRAY[floor(250 * noise(i, 1)), 1000 + i % 613], format('s%s t%s', floor(220 * noise(i, 2)), i % 811)::tsvector,
       jsonb_build_object('id', i, 'cook', floor(200 * noise(i, 3))), int4range(i, i + 40), i % 1500, i % 1500 * 7
FROM generate_series(1, 24000) i;
CREATE INDEX ON recipes ((facts ->> 'cook'));
CREATE STATISTICS trays (dependencies) ON oven, tray FROM recipes;
ANALYZE recipes;
SELECT FROM tkhist_build('test', sample_rows => 1000);

-- The values of a sweep that are over 3 times off, and twice as far as PostgreSQL's estimate.
CREATE FUNCTION worse(filter text, step int) RETURNS text LANGUAGE sql
RETURN (SELECT coalesce(string_agg(variant || ' ' || figures, E'\n'), 'none')
        FROM measure('SELECT FROM recipes WHERE ' || filter,
                     (SELECT string_agg((n * step)::text, E'\n') FROM generate_series(1, 25) n))
        WHERE ours > greatest(3, 2 * stock));
SET tkhist.probe_pages = 0;
SELECT worse('spices @> ARRAY[%s]', 9);
SELECT worse($$ steps @@ 's%s'::tsquery $$, 8);
SELECT worse($$ facts ->> 'cook' = '%s' $$, 7);
SELECT worse('season @> %s', 900);
SELECT worse('oven = %s AND tray = %s * 7', 55);

\set ECHO none
\i pg_regress/include/cleanup.sql
