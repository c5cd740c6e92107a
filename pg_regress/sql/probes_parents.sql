-- A parent that is chosen by its name or by a rare flag, in a join, a sub-select or a policy.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/plans.sql
\set ECHO all

-- Three bands have most of the gigs, and the others have one or two.
CREATE TABLE bands (id int PRIMARY KEY, name text UNIQUE, is_banned boolean, label int);
INSERT INTO bands SELECT i, 'band ' || i, i IN (2, 7001), CASE WHEN i > 3 THEN i % 400 END FROM generate_series(1, 9000) i;
CREATE TABLE gigs (id int PRIMARY KEY, band_id int REFERENCES bands, fee int);
INSERT INTO gigs SELECT i, CASE WHEN i % 2 = 0 THEN 1 + i % 3 ELSE 4 + i / 2 % 8997 END, i % 50 FROM generate_series(1, 27000) i;
CREATE TABLE encores (gig_id int REFERENCES gigs);
INSERT INTO encores SELECT id FROM gigs, generate_series(1, 5) WHERE band_id = 2;
CREATE INDEX ON bands (label);
CREATE INDEX ON bands (is_banned);
CREATE INDEX ON gigs (band_id);
CREATE INDEX ON encores (gig_id);
VACUUM ANALYZE bands, gigs, encores;
SELECT FROM tkhist_build('test', sample_rows => 1000);

SELECT * FROM beats_stock(1.5, 'SELECT FROM gigs g %s', $$
    JOIN bands b ON b.id = band_id WHERE name = 'band 1'
    JOIN bands b ON b.id = band_id WHERE name = 'band 8000'
    JOIN bands b ON b.id = band_id WHERE is_banned
    JOIN bands b ON b.id = band_id WHERE label = 77
    JOIN bands b ON b.id = band_id JOIN encores e ON e.gig_id = g.id WHERE name = 'band 2'
    WHERE band_id IN (SELECT id FROM bands WHERE is_banned)
    WHERE band_id = (SELECT id FROM bands WHERE name = 'band 1')
    WHERE band_id = (SELECT id FROM bands WHERE name = 'band 8000')
    WHERE band_id = (SELECT id FROM bands WHERE name = 'band 3') AND fee < 10
$$);

-- The rows of each loop are those of the keys that arrive.
SELECT scan('g', statement) -> 'Plan Rows' IN ('1', '2') AS ours, stock_scan('g', statement) -> 'Plan Rows' IN ('1', '2') AS stock
FROM variants('SELECT fee FROM gigs g JOIN bands b ON b.id = band_id WHERE label = 77', '-');

-- A sub-select that is no simple look-up is left alone.
SELECT * FROM as_stock('SELECT FROM gigs WHERE band_id = (SELECT %s)', $$
    min(id + 0) FROM bands
    id FROM bands WHERE name = 'band 1' AND random() < 2
    id FROM bands WHERE name = 'no such band'
$$);

CREATE ROLE regress_manager;
GRANT SELECT ON bands, gigs TO regress_manager;
ALTER TABLE gigs ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON gigs USING (band_id = (SELECT id FROM bands WHERE name = current_setting('app.band')));
SET ROLE regress_manager;
SET app.band = 'band 1';
SELECT ok FROM beats_stock(1.5, 'SELECT FROM gigs');
SET app.band = 'band 8000';
SELECT ok FROM beats_stock(1.5, 'SELECT FROM gigs');
RESET ROLE;
DROP OWNED BY regress_manager;
DROP ROLE regress_manager;

\set ECHO none
\i pg_regress/include/cleanup.sql
