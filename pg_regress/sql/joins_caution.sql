-- Half a correction does not end at one row.
\set ECHO none
\i pg_regress/include/checks.sql
\set ECHO all

-- PostgreSQL overestimates the bookings of small halls, and underestimates their join with the receipts.
CREATE TABLE halls (id int PRIMARY KEY, is_small boolean);
INSERT INTO halls SELECT i, i > 4 FROM generate_series(1, 80) i;
CREATE TABLE bookings (id int PRIMARY KEY, hall_id int REFERENCES halls, stub int, guest int, day int);
INSERT INTO bookings
SELECT i, CASE WHEN i % 60 = 0 THEN 5 + i / 60 % 76 ELSE 1 + i % 4 END, i, i % 397, i / 80 FROM generate_series(1, 24000) i;
CREATE INDEX ON bookings (guest, id);
ANALYZE halls, bookings;
CALL build();
CREATE TABLE receipts AS SELECT stub, guest FROM bookings;
ANALYZE receipts;

SELECT ok FROM beats_stock(1.2, 'SELECT FROM halls h JOIN bookings b ON b.hall_id = h.id WHERE is_small');
SELECT ok FROM no_worse('SELECT FROM halls h JOIN bookings b ON b.hall_id = h.id JOIN receipts USING (stub, guest) WHERE is_small');

-- An anti join with a further clause keeps a row for each key, with probes or without.
\set latest 'SELECT FROM bookings b WHERE NOT EXISTS (SELECT FROM bookings later WHERE later.hall_id = b.hall_id AND later.id > b.id)'
SELECT estimate(:'latest') >= 80 / 3 AS is_not_too_low;
SET tkhist.probe_pages = 0;
SELECT estimate(:'latest') >= 80 / 3 AS is_not_too_low;

\set ECHO none
\i pg_regress/include/cleanup.sql
