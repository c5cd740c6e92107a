-- Misestimates that PostgreSQL's users report, in a small shop.
\set ECHO none
\i pg_regress/include/checks.sql
\set ECHO all

CREATE TABLE "Client" (id uuid PRIMARY KEY, "Plan" text, area text, settings jsonb);
INSERT INTO "Client"
SELECT md5('c' || i)::uuid, CASE WHEN i <= 8 THEN 'corporate' WHEN noise(i, 1) < 0.2 THEN 'plus' ELSE 'basic' END,
       (ARRAY['Zürich', '北海道', 'Québec'])[1 + i % 3], jsonb_build_object('audited', i <= 8 OR i % 400 = 0)
FROM generate_series(1, 3000) i;

-- As under autovacuum, only the partitions are analyzed.
CREATE TABLE sales (id bigint PRIMARY KEY, client_id uuid REFERENCES "Client", day date, state text)
PARTITION BY RANGE (id);
CREATE TABLE sales_early PARTITION OF sales FOR VALUES FROM (MINVALUE) TO (6000);
CREATE TABLE sales_middle PARTITION OF sales FOR VALUES FROM (6000) TO (12000);
CREATE TABLE sales_late PARTITION OF sales FOR VALUES FROM (12000) TO (MAXVALUE);
INSERT INTO sales
SELECT i, md5('c' || CASE WHEN noise(i, 2) < 0.75 THEN 1 + floor(8 * noise(i, 3)) ELSE 9 + floor(2000 * noise(i, 3)) END)::uuid,
       date '2024-01-01' + i / 50, CASE WHEN i > 17600 THEN 'pending' WHEN i % 40 = 0 THEN 'returned' ELSE 'sent' END
FROM generate_series(1, 18000) i;

CREATE TABLE articles (id bigint PRIMARY KEY, kind text, price numeric(7, 2));
INSERT INTO articles
SELECT i, CASE WHEN i <= 4 THEN 'voucher' ELSE 'kind ' || i % 25 END, 2 + i % 250 FROM generate_series(1, 1000) i;
INSERT INTO articles VALUES (9000000000000000000, 'none', 0);

CREATE TABLE bays (depot int, bay int, is_chilled boolean, PRIMARY KEY (depot, bay));
INSERT INTO bays SELECT i / 10, i, i <= 15 FROM generate_series(1, 500) i;

CREATE TABLE lines (sale_id bigint, article_id int REFERENCES articles, depot int, bay int,
                    FOREIGN KEY (depot, bay) REFERENCES bays);
INSERT INTO lines
SELECT 1 + i * 3 / 5, a, (1 + a % 500) / 10, 1 + a % 500 FROM generate_series(0, 28999) i, skewed(i, 4, 1000) a;
ALTER TABLE lines ADD FOREIGN KEY (sale_id) REFERENCES sales;
ANALYZE "Client", sales_early, sales_middle, sales_late, articles, bays, lines;
CALL build();

SELECT * FROM within(2, 'SELECT FROM %s', $$
    "Client" c JOIN sales s ON s.client_id = c.id WHERE c."Plan" = 'corporate'
    "Client" c JOIN sales s ON s.client_id = c.id JOIN lines l ON l.sale_id = s.id WHERE c."Plan" = 'corporate'
    "Client" c JOIN sales s ON s.client_id = c.id WHERE c."Plan" = 'basic' AND c.area = '北海道'
    "Client" c JOIN sales s ON s.client_id = c.id WHERE c.settings @> '{"audited": true}'
    "Client" c JOIN sales s ON s.client_id = c.id WHERE c."Plan" = 'corporate' AND s.id >= 12000 AND s.state = 'pending'
    "Client" c JOIN sales_late s ON s.client_id = c.id WHERE c."Plan" = 'corporate'
    sales a JOIN sales b ON a.client_id = b.client_id WHERE a.state = 'pending' AND b.day < '2024-01-08'
    articles a JOIN lines l ON l.article_id = a.id WHERE a.kind = 'voucher'
    articles a JOIN lines l ON l.article_id = a.id WHERE a.price > 180
    bays b JOIN lines l USING (depot, bay) WHERE b.is_chilled
    "Client" c WHERE NOT EXISTS (SELECT FROM sales s WHERE s.client_id = c.id)
    "Client" c LEFT JOIN sales s ON s.client_id = c.id WHERE s.id IS NULL
    sales s LEFT JOIN lines l ON l.sale_id = s.id WHERE l.sale_id IS NULL
    sales s WHERE s.client_id IN (SELECT id FROM "Client" WHERE "Plan" = 'corporate')
    (SELECT id FROM "Client" WHERE "Plan" = 'corporate') c JOIN sales s ON s.client_id = c.id
$$);

\set ECHO none
\i pg_regress/include/cleanup.sql
