-- Conditions on a window function that a view computes.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/verdicts.sql
\set ECHO all

CREATE TABLE runners (id bigint PRIMARY KEY, club smallint);
INSERT INTO runners SELECT i, i % 6 FROM generate_series(1, 1800) i;
CREATE TABLE laps (runner_id bigint REFERENCES runners, run_on date, seconds numeric, surface text);
INSERT INTO laps
SELECT 1 + i % 1800, date '2022-05-01' + i / 1800, 60 + round(30 * noise(i, 1)::numeric, 4),
       CASE WHEN noise(i, 2) < 0.8 THEN 'track' ELSE 'road' END
FROM generate_series(0, 16199) i;
CREATE VIEW history AS
SELECT runner_id, surface, row_number() OVER by_day AS nth, lag(seconds) OVER by_day AS previous,
       lead(run_on) OVER by_day AS next_on, dense_rank() OVER (PARTITION BY runner_id ORDER BY seconds) AS place,
       count(*) OVER (PARTITION BY runner_id) AS laps
FROM laps WINDOW by_day AS (PARTITION BY runner_id ORDER BY run_on);
ANALYZE runners, laps;
CALL build();

SELECT * FROM near(2, 'SELECT FROM history %s', $$
    WHERE nth = 1
    WHERE nth = 2
    WHERE nth <= 7
    WHERE nth > 1
    WHERE place = 1 AND surface = 'track'
    WHERE previous IS NULL
    WHERE next_on IS NULL
    WHERE next_on IS NOT NULL
    WHERE nth = 1 AND laps > 1
    JOIN runners r ON r.id = runner_id WHERE next_on IS NULL AND club = 4
$$);

\set ECHO none
\i pg_regress/include/cleanup.sql
