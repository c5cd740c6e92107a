-- Every kind of relation, with the same columns of many types, and large enough to be worth probes.
CREATE EXTENSION tkhist;
CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad');
CREATE TYPE pair AS (x int, y text);
CREATE DOMAIN small AS int CHECK (VALUE < 1000000);
CREATE DOMAIN label AS varchar(40) COLLATE "C";

CREATE FUNCTION made(first int, last int)
RETURNS TABLE (id int, up int, big bigint, tiny smallint, dom small, num numeric, flo float8, txt text, lab label, pad char(6),
               nam name, flag boolean, day date, at timestamptz, span interval, mood mood, uid uuid, arr int[], doc jsonb,
               rng int4range, words tsvector, addr inet, spot point, pair pair, raw bytea)
LANGUAGE sql AS $$
    SELECT i, nullif(k, 7), i / 3, i % 40, nullif(k, 2), CASE i % 97 WHEN 0 THEN 'NaN' ELSE k / 2.0 END,
           CASE i % 89 WHEN 0 THEN 'Infinity' WHEN 1 THEN '-0' ELSE k::float8 END,
           -- Some values are compressed in their row, and some lie in the TOAST table.
           CASE i % 499 WHEN 0 THEN repeat('v', 9000) WHEN 1 THEN (SELECT string_agg(md5(i || '.' || j), '') FROM generate_series(1, 200) j)
                        ELSE 'v' || k END,
           nullif('v' || i % 700, 'v3'), 'v' || i % 9, 'v' || k, nullif(i % 50, 1) = 0, date '2024-01-01' + i / 10,
           timestamptz '2024-01-01 00:00+00' + i * interval '1 hour', k * interval '1 day', (enum_range(NULL::public.mood))[1 + k % 4],
           md5(k::text)::uuid, CASE WHEN i % 31 > 0 THEN ARRAY[k, i % 300, nullif(i % 5, 0)] ELSE '{}' END,
           jsonb_build_object('k', k, 's', 'v' || i % 200), int4range(i, i + i % 4), ('v' || k || ' w' || i % 400)::tsvector,
           '10.0.0.0'::inet + k, point(i % 100, k), (k, 'v')::public.pair, int4send(k)
    FROM generate_series(first, last) i, LATERAL (SELECT 1 + floor(1500 * ((hashint4(i) & 65535) / 65536.0) ^ 4)::int) _ (k)
$$;

CREATE TABLE plain AS SELECT 0 AS gone, * FROM made(1, 4000);
ALTER TABLE plain DROP gone, ADD PRIMARY KEY (id);
CREATE INDEX ON plain (up DESC NULLS LAST, day);
CREATE INDEX ON plain (tiny, flag, at DESC) INCLUDE (num);
CREATE INDEX ON plain (lab text_pattern_ops);
CREATE INDEX ON plain (lower(lab));
CREATE INDEX ON plain (((doc ->> 'k')::int));
CREATE INDEX ON plain (big) WHERE flag;
CREATE INDEX ON plain (day) WHERE up IS NULL;
CREATE INDEX ON plain USING hash (txt);
CREATE INDEX ON plain USING gin (arr, words);
CREATE INDEX ON plain USING gin (doc);
CREATE INDEX ON plain USING gist (rng, spot);
CREATE INDEX ON plain USING spgist (addr);
CREATE INDEX ON plain USING brin (at);
CREATE STATISTICS together ON up, dom, (tiny + 1) FROM plain;

CREATE UNLOGGED TABLE indexed AS TABLE plain;
SELECT format('CREATE INDEX ON indexed (%I)', attname) FROM pg_attribute
WHERE attrelid = 'indexed'::regclass AND attnum > 0 AND attname NOT IN ('txt', 'spot') \gexec
-- Its rows were written without this column.
ALTER TABLE indexed ALTER id SET NOT NULL, DROP tiny, ADD tiny smallint DEFAULT 3;

CREATE TABLE parted (LIKE plain) PARTITION BY RANGE (id);
CREATE TABLE parted_low PARTITION OF parted FOR VALUES FROM (0) TO (1000);
CREATE TABLE parted_high (LIKE indexed);
ALTER TABLE parted ATTACH PARTITION parted_high FOR VALUES FROM (1000) TO (3000);
CREATE TABLE parted_rest PARTITION OF parted DEFAULT PARTITION BY HASH (up);
CREATE TABLE parted_even PARTITION OF parted_rest FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE parted_odd PARTITION OF parted_rest FOR VALUES WITH (MODULUS 2, REMAINDER 1);
INSERT INTO parted SELECT * FROM made(1, 3000);
CREATE INDEX ON parted (id);
CREATE INDEX ON parted (up);
CREATE INDEX ON parted_high (lab COLLATE "POSIX");

CREATE TABLE parent AS SELECT * FROM made(1, 1500);
CREATE TABLE child (extra int, LIKE indexed);
ALTER TABLE child INHERIT parent;
INSERT INTO child (id, up, big, lab, flag, day) SELECT id, up, big, lab, flag, day FROM made(1501, 3000);
CREATE INDEX ON parent (up);
CREATE INDEX ON child (up);

CREATE TABLE few AS SELECT * FROM made(1, 60);
CREATE TABLE vacant (LIKE plain INCLUDING INDEXES);
CREATE TABLE guarded AS TABLE plain;
CREATE INDEX ON guarded (tiny, up);
ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON guarded USING (tiny = (SELECT tiny FROM few WHERE id = 3));
CREATE MATERIALIZED VIEW frozen AS SELECT * FROM made(1, 2000);
CREATE INDEX ON frozen (up);
CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM plain WHERE tiny < 30;

SELECT format('ALTER TABLE %s ADD FOREIGN KEY (up) REFERENCES plain', name)
FROM unnest('{plain, indexed, parted, parent, few, vacant, guarded}'::text[]) name \gexec
SELECT tkhist_add_join('plain', 'lab', 'indexed', 'lab'), tkhist_add_join('plain', 'day', 'parted', 'day');
GRANT ALL ON ALL TABLES IN SCHEMA public TO PUBLIC;
VACUUM ANALYZE;
