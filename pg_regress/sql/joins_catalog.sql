-- Joins from foreign keys.
CREATE SCHEMA jc; CREATE SCHEMA jc_far; CREATE SCHEMA jc_other;
SET search_path = jc, public;
CREATE TABLE jc_far.countries (id int PRIMARY KEY);
CREATE TABLE jc_far.cities (id int PRIMARY KEY, country int REFERENCES jc_far.countries);
CREATE TABLE "Kündin" (id int PRIMARY KEY, "Stadt Nr" bigint, sponsor int REFERENCES "Kündin");
ALTER TABLE "Kündin" ADD FOREIGN KEY ("Stadt Nr") REFERENCES jc_far.cities NOT VALID;
-- Incoming keys belong to the other schema's build.
CREATE TABLE jc_other.notes (who int REFERENCES "Kündin");

-- Partitions and children stand for their root, whose column numbers differ.
CREATE TABLE orders (id int PRIMARY KEY, who int REFERENCES "Kündin", city int) PARTITION BY RANGE (id);
CREATE TABLE orders_1 PARTITION OF orders FOR VALUES FROM (0) TO (10);
CREATE TABLE orders_2 (city int REFERENCES jc_far.cities, who int, id int NOT NULL);
ALTER TABLE orders ATTACH PARTITION orders_2 FOR VALUES FROM (10) TO (20);
CREATE TABLE events (at date, ord int);
CREATE TABLE clicks (extra int REFERENCES orders, ord int REFERENCES orders, at date);
ALTER TABLE clicks INHERIT events;

-- A composite key has one column order, however it was declared.
CREATE TABLE shelves (site int, shelf int, PRIMARY KEY (site, shelf));
CREATE TABLE items (a int, b int, FOREIGN KEY (a, b) REFERENCES shelves (shelf, site),
                    FOREIGN KEY (b, a) REFERENCES shelves);
CREATE TEMP TABLE jc_temp (id int PRIMARY KEY, up int REFERENCES jc_temp);

SELECT * FROM tkhist_joins('jc');
SELECT * FROM tkhist_joins(pg_my_temp_schema()::regnamespace::text);
SELECT * FROM tkhist_joins('jc_missing');

DROP TABLE jc_temp;
SET client_min_messages = warning;
DROP SCHEMA jc, jc_far, jc_other CASCADE;
