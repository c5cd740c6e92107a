-- Joins from names, types and values.
CREATE SCHEMA ji;
SET search_path = ji, public;
CREATE TABLE "Customers" (id uuid PRIMARY KEY);
INSERT INTO "Customers" SELECT md5(i::text)::uuid FROM generate_series(1, 100) i;
CREATE TABLE users (id int PRIMARY KEY, parentid int);
INSERT INTO users SELECT i, nullif(i / 2, 0) FROM generate_series(1, 100) i;
CREATE TABLE countries (code char(2) PRIMARY KEY);
INSERT INTO countries VALUES ('de'), ('fr');
CREATE TABLE shelves (site int, shelf text, PRIMARY KEY (site, shelf));
INSERT INTO shelves SELECT i / 10, i FROM generate_series(0, 99) i;

-- owneruserid dangles for 15% of its values; legacy_user_id holds other ids; quantity only overlaps.
CREATE TABLE orders (id int PRIMARY KEY, "customerId" uuid, owneruserid bigint, legacy_user_id int, quantity int,
                     country text, site int, shelf varchar, unused_user_id int) PARTITION BY HASH (id);
CREATE TABLE orders_0 PARTITION OF orders FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE orders_1 PARTITION OF orders FOR VALUES WITH (MODULUS 2, REMAINDER 1);
INSERT INTO orders SELECT i, md5((1 + i % 50)::text)::uuid, 16 + i % 100, 80 + i % 100, 1 + i % 9, 'fr', i % 100 / 10, i % 100
FROM generate_series(1, 20000) i;
CREATE TABLE empty (user_id int);
SELECT * FROM tkhist_joins('ji');

SELECT tkhist_remove_join('users', 'parentid', 'users', 'id');
SELECT tkhist_exclude_column('orders_0', 'country');
SELECT * FROM tkhist_joins('ji');

-- Tables are read as their owner, who is bound by forced row security.
CREATE ROLE regress_tkhist_infer;
GRANT USAGE ON SCHEMA ji TO regress_tkhist_infer;
ALTER TABLE "Customers" OWNER TO regress_tkhist_infer, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
SELECT count(*) FROM tkhist_joins('ji');

-- A known join turns inference off for its own column only.
SELECT tkhist_add_join('orders', 'owneruserid', 'orders', 'id');
SELECT tkhist_add_join('orders', 'quantity', 'users', 'id');
SELECT * FROM tkhist_joins('ji');

SET client_min_messages = warning;
DROP SCHEMA ji CASCADE;
SELECT tkhist_internal.reconcile();
DROP ROLE regress_tkhist_infer;
