-- The shop's deliveries. Deterministic.
CREATE TABLE depots (id int PRIMARY KEY, name text UNIQUE);
INSERT INTO depots SELECT i, CASE WHEN i = 1 THEN 'Central' ELSE 'Depot ' || i END FROM generate_series(1, 2000) i;

-- The central depot sends every third parcel, and seven others sent the first ones.
-- The shop stopped using the post long ago. Parcels are paid on delivery, but for a few.
CREATE TABLE parcels (id int PRIMARY KEY, depot_id int, carrier text, status text, is_paid boolean, label text);
INSERT INTO parcels
SELECT i,
       CASE WHEN i % 3 = 0 THEN 1 WHEN i < 3000 THEN 2 + i % 7 ELSE 2 + i % 1999 END,
       CASE WHEN i <= 4000 THEN 'post' ELSE 'courier ' || i % 7 END,
       CASE WHEN i % 2 = 0 THEN 'delivered' ELSE 'packed' END,
       i % 2 = 0 AND i % 2000 <> 0,
       'P' || i
FROM generate_series(1, 400000) i;

-- Scanners know a parcel only by its carrier's label.
CREATE TABLE scans (carrier text, label text, grams int);
INSERT INTO scans SELECT carrier, label, 100 + id % 900 FROM parcels WHERE id % 4 = 0;

ALTER TABLE parcels ADD FOREIGN KEY (depot_id) REFERENCES depots;
CREATE INDEX ON parcels (depot_id);
CREATE INDEX ON parcels (carrier);
CREATE INDEX ON parcels (status, is_paid);
CREATE INDEX ON scans (carrier);

VACUUM ANALYZE depots, parcels, scans;
