-- A small shop with the skew of a real one. Deterministic. `psql -v scale=N` multiplies its size.
\if :{?scale}
\else
\set scale 1
\endif
SELECT (20000 * :scale)::int AS customers, (200000 * :scale)::int AS orders, (20000 * :scale)::int AS tickets \gset
SELECT setseed(0.5) \gset

-- Five customers are enterprises.
CREATE TABLE customers (id int PRIMARY KEY, joined date, tier text, country text);
INSERT INTO customers
SELECT i,
       date '2020-01-01' + (1460.0 * i / :customers)::int,
       CASE WHEN i <= 5 THEN 'enterprise' WHEN i % 10 = 0 THEN 'plus' ELSE 'basic' END,
       (ARRAY['US', 'DE', 'JP', 'BR', 'IN', 'NZ'])[1 + floor(6 * random() ^ 2)]
FROM generate_series(1, :customers) i;

-- Low ids are the best sellers, and cheap.
CREATE TABLE products (id int PRIMARY KEY, category text, price int);
INSERT INTO products
SELECT i, CASE WHEN i <= 10 THEN 'consumables' ELSE 'aisle ' || i % 50 END, 2 + i / 4
FROM generate_series(1, 2000) i;

-- The enterprises place half of the orders, and buy in bulk.
CREATE TABLE orders (id int PRIMARY KEY, placed date, customer_id int, product_id int, quantity int);
INSERT INTO orders
SELECT i,
       date '2020-01-01' + (1460.0 * i / :orders)::int,
       CASE WHEN i % 2 = 0 THEN 1 + i % 5 ELSE 1 + floor(random() * :customers * i / :orders) END,
       1 + floor(2000 * random() ^ 4),
       CASE WHEN i % 2 = 0 THEN 10 + floor(90 * random()) ELSE 1 + floor(12 * random() ^ 3) END
FROM generate_series(1, :orders) i;

-- They also open far more support tickets than anyone else.
CREATE TABLE tickets (id int PRIMARY KEY, opened date, customer_id int, priority int);
INSERT INTO tickets
SELECT i,
       date '2020-01-01' + (1460.0 * i / :tickets)::int,
       CASE WHEN i % 149 = 0 THEN 1 + i % 5 ELSE 6 + floor(random() * (:customers - 5) * i / :tickets) END,
       CASE WHEN i % 149 = 0 THEN 1 ELSE 1 + floor(4 * random()) END
FROM generate_series(1, :tickets) i;

ALTER TABLE orders ADD FOREIGN KEY (customer_id) REFERENCES customers;
ALTER TABLE orders ADD FOREIGN KEY (product_id) REFERENCES products;
ALTER TABLE tickets ADD FOREIGN KEY (customer_id) REFERENCES customers;
CREATE INDEX ON orders (customer_id);
CREATE INDEX ON tickets (customer_id);

VACUUM ANALYZE customers, products, orders, tickets;
