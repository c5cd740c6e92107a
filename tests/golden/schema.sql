-- A shop with skewed keys and correlated columns. No table may outgrow ANALYZE's sample of 30,000 rows.

-- From 0 up to 1. Unlike random(), it is the same on every version of PostgreSQL.
CREATE FUNCTION chance(purpose text, i int) RETURNS float8 IMMUTABLE
RETURN ('x' || left(md5(purpose || i), 7))::bit(28)::int / 2.0 ^ 28;

-- From 1 to n, and mostly low.
CREATE FUNCTION skewed(purpose text, i int, n int) RETURNS int IMMUTABLE
RETURN 1 + floor(n * chance(purpose, i) ^ 3);

CREATE TABLE regions (id int PRIMARY KEY, name text);
INSERT INTO regions SELECT i, 'region ' || i FROM generate_series(1, 12) i;

-- The first customers buy the most, and are the gold ones. The last 500 buy nothing.
CREATE TABLE customers (id int PRIMARY KEY, region_id int REFERENCES regions, tier text, age int);
INSERT INTO customers
SELECT i, skewed('home', i, 12), CASE WHEN i <= 20 THEN 'gold' WHEN i <= 200 THEN 'silver' ELSE 'plain' END,
    18 + floor(60 * chance('age', i))
FROM generate_series(1, 2500) i;

-- The first products sell the most, and are the cheapest.
CREATE TABLE products (id int PRIMARY KEY, region_id int REFERENCES regions, category text, price int);
INSERT INTO products
SELECT i, skewed('origin', i, 12), 'category ' || i / 40, i / 4 + skewed('price', i, 20) FROM generate_series(1, 400) i;

-- Recent orders are open, and one in twenty is a guest's.
CREATE TABLE orders (
    id int PRIMARY KEY,
    customer_id int REFERENCES customers,
    product_id int REFERENCES products,
    day int,
    status text,
    code int
);
INSERT INTO orders
SELECT i, CASE WHEN i % 20 > 0 THEN skewed('buyer', i, 2000) END, skewed('bought', i, 400), i / 50,
    CASE WHEN i > 19000 THEN 'open' WHEN chance('returned', i) < 0.03 THEN 'returned' ELSE 'shipped' END,
    floor(5000 * chance('code', i))
FROM generate_series(1, 20000) i;
CREATE INDEX ON orders (customer_id);
CREATE INDEX ON orders (code);

-- Half of the reviews are of an order, and so agree with it on both keys.
CREATE TABLE reviews (customer_id int REFERENCES customers, product_id int REFERENCES products, stars int);
INSERT INTO reviews
SELECT skewed(CASE WHEN i % 2 = 0 THEN 'buyer' ELSE 'critic' END, i, 2000), skewed('bought', i, 400),
    6 - skewed('stars', i, 5)
FROM generate_series(1, 4000) i;

CREATE TABLE tickets (id int PRIMARY KEY, customer_id int REFERENCES customers, topic text);
INSERT INTO tickets SELECT i, skewed('caller', i, 2500), 'topic ' || skewed('topic', i, 8) FROM generate_series(1, 3000) i;
