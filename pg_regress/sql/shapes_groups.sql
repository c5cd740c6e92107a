-- GROUP BY, DISTINCT and windows, also in a schema without joins.
\set ECHO none
\i pg_regress/include/checks.sql
\set ECHO all

CREATE TABLE flights (id int, gate int, pier int, leaves timestamp, is_late boolean, delay int, plane_id int);
INSERT INTO flights
SELECT i, i % 120, i % 120 / 4, timestamp '2024-01-01' + i * interval '5 minutes', i % 20 = 0,
       CASE WHEN i % 20 = 0 THEN 30 ELSE 0 END, 1 + i % 600
FROM generate_series(1, 30000) i;
ANALYZE flights;
CALL build();

SELECT * FROM beats_stock(1.5, 'SELECT %s', $$
    FROM flights WHERE is_late AND delay > 0
    FROM flights GROUP BY gate, pier
    DISTINCT gate, pier FROM flights
    DISTINCT ON (gate, pier) id FROM flights ORDER BY gate, pier, leaves
    FROM flights GROUP BY date_trunc('day', leaves)
    FROM flights GROUP BY gate / 10
    FROM flights WHERE pier = 3 GROUP BY gate
    FROM (SELECT row_number() OVER (PARTITION BY pier, gate / 4 ORDER BY leaves) FROM flights) f WHERE row_number = 1
    FROM (SELECT rank() OVER (PARTITION BY plane_id ORDER BY leaves DESC) FROM flights) f WHERE rank = 1
$$);

-- Over a join.
CREATE TABLE planes (id int PRIMARY KEY, model int, maker int);
INSERT INTO planes SELECT i, i % 60, i % 60 / 6 FROM generate_series(1, 600) i;
ALTER TABLE flights ADD FOREIGN KEY (plane_id) REFERENCES planes;
ANALYZE planes;
CALL build();
SELECT * FROM beats_stock(1.5, 'SELECT FROM flights f JOIN planes p ON p.id = plane_id %s', $$
    WHERE maker = 2 GROUP BY gate
    WHERE maker = 2 GROUP BY plane_id
    GROUP BY model, gate
$$);

SELECT * FROM beats_stock(2, 'SELECT FROM flights GROUP BY %s', $$
    plane_id HAVING count(*) > 100
    plane_id HAVING count(*) > 10
$$);

SELECT * FROM no_worse('SELECT FROM flights GROUP BY %s', $$
    id
    gate, leaves
    ROLLUP (pier, gate)
$$);

-- The legs of a trip are stored together, and agree in all but the plane.
CREATE TABLE travellers (id int PRIMARY KEY, name text, city text);
INSERT INTO travellers SELECT i, md5(i::text), 'city ' || i % 300 FROM generate_series(1, 5000) i;
CREATE TABLE legs (traveller_id int REFERENCES travellers, booked timestamp, plane_id int REFERENCES planes, fare int);
INSERT INTO legs
SELECT 1 + floor(5000 * noise(i / 20, 1)), timestamp '2024-01-01' + noise(i / 20, 2) * interval '1 year',
       1 + floor(600 * noise(i, 3)), 1e6 * noise(i, 4)
FROM generate_series(1, 60000) i;
ANALYZE travellers, legs;
CALL build();
SELECT * FROM beats_stock(3, 'SELECT FROM legs JOIN travellers t ON t.id = traveller_id GROUP BY %s', $$
    name, booked
    city, booked
    traveller_id, name, city
$$);
SELECT * FROM no_worse('SELECT FROM legs JOIN travellers t ON t.id = traveller_id GROUP BY %s', $$
    name, fare
    city, plane_id
$$);
SELECT * FROM beats_stock(2, $$
    SELECT FROM travellers JOIN (SELECT gate FROM flights UNION ALL SELECT model FROM planes) u ON gate = id GROUP BY name
$$);

-- A unique key that is mostly NULL does not tell the other columns.
CREATE TABLE seats (traveller_id int UNIQUE REFERENCES travellers, number int);
INSERT INTO seats SELECT CASE WHEN i <= 50 THEN i END, i % 900 FROM generate_series(1, 20000) i;
ANALYZE seats;
CALL build();
SELECT * FROM no_worse('SELECT FROM seats GROUP BY traveller_id, number');

\set ECHO none
\i pg_regress/include/cleanup.sql
