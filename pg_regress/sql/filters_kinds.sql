-- Every kind of filter, on its own and through a join whose dominant keys it picks.
\set ECHO none
\i pg_regress/include/checks.sql
\set ECHO all

CREATE TYPE mood AS ENUM ('sad', 'fine', 'happy');
CREATE DOMAIN percent AS int CHECK (VALUE BETWEEN 0 AND 100);
CREATE TABLE things (
    id int PRIMARY KEY, small smallint, big bigint, price numeric, ratio float8, label text, code char(6),
    flag boolean, born date, seen timestamptz, doc jsonb, raw json, tags int[], mood mood, share percent,
    span int4range, address inet, place point, low int, high int, nothing int);
INSERT INTO things
SELECT i, i / 40, i * 10000000000, round(i / 7.0, i % 3), CASE WHEN i % 50 = 0 THEN 'NaN' ELSE i / 10.0 - 20 END,
       CASE WHEN i <= 200 THEN 'Alpha ' WHEN i % 2 = 0 THEN 'beta ' ELSE 'Gamma ' END || i % 30, 'c' || i / 200,
       CASE WHEN i % 10 > 0 THEN i <= 300 END, date '2020-01-01' + i / 4, now() - i / 100 * interval '1 day',
       jsonb_build_object('level', i / 200, 'k' || i / 500, true), json_build_object('level', i / 200),
       ARRAY[i / 200, 100 + i % 3], (enum_range(NULL::mood))[1 + i / 700], i / 20, int4range(i / 100, i / 100 + 3),
       ('10.0.' || i / 200 || '.1')::inet, point(i / 200, 0), i / 20, 10 + i % 20, NULL
FROM generate_series(1, 2000) i;
CREATE TABLE uses (thing_id int REFERENCES things);
INSERT INTO uses SELECT skewed(i, 1, 2000) FROM generate_series(1, 12000) i;
ANALYZE things, uses;
CALL build();

SELECT $$
    small < 5
    5 >= small
    small <> 0
    small BETWEEN 2 AND 9
    small NOT BETWEEN 2 AND 9
    small IN (0, 3, 49, NULL)
    small NOT IN (0, 1)
    small < ANY ('{2, 7}')
    small > ALL ('{2, 7}')
    small <> ALL ('{}')
    small = ANY ('{{0, 1}, {2, 3}}')
    small IS DISTINCT FROM 0
    small < 3 OR small > 45
    small < 3 OR label LIKE 'Gamma%'
    NOT (small < 30 AND flag)
    (small, low) < (4, 9)
    small < 5000000000
    small < 4.5
    big <= 2000000000000
    big > 5
    price < 30
    price BETWEEN 10.0 AND 60.000
    ratio < 0
    ratio < 0::float4
    ratio = 'NaN'
    ratio > 1e300
    flag
    NOT flag
    flag IS NULL
    flag IS NOT TRUE
    nothing IS NULL
    label >= 'Gamma'
    label = 'Alpha 1'::name OR label = 'Alpha 2'::varchar
    label LIKE 'Al%'
    label NOT LIKE '%a 1%'
    label ILIKE 'ALPHA%'
    label ~ '^[AG].* 1'
    label LIKE ANY ('{Al%, be%}')
    lower(label) < 'b'
    length(label) = 6
    code = 'c0'
    code = 'c0   '
    code::text = 'c0'
    code LIKE 'c0%'
    born < '2020-02-15'
    born < timestamp '2020-02-15 12:00'
    born < timestamptz '2020-02-15 12:00+00'
    extract(month FROM born) = 1
    seen > now() - interval '7 days 1 hour'
    seen::date > current_date - 3
    doc @> '{"level": 0}'
    doc ? 'k0'
    (doc ->> 'level')::int < 2
    raw ->> 'level' = '0'
    tags @> '{0}'
    tags && '{0, 9}'
    0 = ANY (tags)
    tags[1] = 0
    mood = 'sad'
    mood > 'sad'
    share < 10
    span @> 2
    address << '10.0.0.0/23'
    place <@ box '(0, -1), (1, 1)'
    low < high
    low >= high
    low <> high
    low = small
    low + high < 40
    coalesce(nothing, low) < 10
    CASE small WHEN 0 THEN true WHEN 1 THEN flag ELSE low > 90 END
    id <= 200
    id % 2 = 0
$$ AS filters \gset
SELECT alone.ok AS alone, joined.ok AS joined, variant
FROM within(1.25, 'SELECT FROM things WHERE %s', :'filters') WITH ORDINALITY alone
JOIN within(1.25, 'SELECT FROM things JOIN uses ON thing_id = id WHERE %s', :'filters') joined USING (variant)
ORDER BY ordinality;

-- Filters that nothing passes.
SELECT * FROM within(1, 'SELECT FROM things WHERE %s', $$
    small NOT IN (0, NULL)
    small = ANY ('{}')
    nothing IS NOT NULL
    nothing = 1
$$);

-- A filter that is not understood does not spoil the others.
SELECT * FROM beats_stock(1.5, 'SELECT FROM things JOIN uses ON thing_id = id WHERE small < 5 AND %s', $$
    random() < 0.333
    things.ctid IS NOT NULL
    things::text <> ''
    id % 100 > (SELECT 30)
    (low + 1)::percent IS NOT NULL
$$);

-- Bound parameters.
PREPARE bound (int, text, int[]) AS
SELECT FROM things JOIN uses ON thing_id = id
WHERE small < $1 AND ($2 IS NULL OR label LIKE $2) AND low <> ALL ($3);
SET plan_cache_mode = force_custom_plan;
SELECT * FROM within(1.25, 'EXECUTE bound (%s)', $$
    2, NULL, '{}'
    50, 'Alpha%', '{}'
    50, NULL, '{0, 1}'
    NULL, NULL, NULL
$$);

\set ECHO none
\i pg_regress/include/cleanup.sql
