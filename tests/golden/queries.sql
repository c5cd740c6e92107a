-- name: scan_equality
SELECT * FROM orders WHERE customer_id = 1;

-- name: scan_correlated
SELECT * FROM orders WHERE status = 'open' AND day >= 380;

-- name: scan_or
SELECT * FROM orders WHERE status = 'open' OR day >= 370 OR product_id = 2;

-- name: scan_unknown_filter
SELECT * FROM orders WHERE status = 'returned' AND day < (SELECT 40);

-- name: join_skewed
SELECT * FROM orders o JOIN customers c ON c.id = o.customer_id WHERE c.tier = 'gold';

-- name: join_many_to_many
SELECT * FROM orders o JOIN reviews r USING (customer_id) WHERE o.status = 'returned' AND r.stars = 1;

-- name: join_or
SELECT * FROM orders o JOIN customers c ON c.id = o.customer_id WHERE c.tier = 'gold' OR o.status = 'open';

-- name: join_three
SELECT * FROM orders o JOIN customers c ON c.id = o.customer_id JOIN products p ON p.id = o.product_id
WHERE c.tier = 'silver' AND p.price < 20;

-- name: join_five
SELECT * FROM orders o JOIN customers c ON c.id = o.customer_id JOIN products p ON p.id = o.product_id
JOIN regions g ON g.id = c.region_id JOIN reviews r ON r.product_id = p.id
WHERE g.name = 'region 1' AND o.status = 'open' AND p.price > 30 AND r.stars <= 2;

-- name: join_cycle
SELECT * FROM orders o JOIN customers c ON c.id = o.customer_id
JOIN products p ON p.id = o.product_id AND p.region_id = c.region_id
WHERE c.tier = 'gold';

-- name: join_two_keys
SELECT * FROM orders o JOIN reviews r USING (customer_id, product_id);

-- name: left_join
SELECT * FROM customers c LEFT JOIN orders o ON o.customer_id = c.id AND o.status = 'open' WHERE c.age < 40;

-- name: left_join_twice
SELECT * FROM customers c LEFT JOIN orders o ON o.customer_id = c.id AND o.status = 'returned'
LEFT JOIN reviews r ON r.customer_id = c.id AND r.stars = 1;

-- name: full_join
SELECT * FROM customers c FULL JOIN orders o ON o.customer_id = c.id;

-- name: semi_join
SELECT * FROM customers c
WHERE c.tier = 'silver' AND EXISTS (SELECT FROM orders o WHERE o.customer_id = c.id AND o.status = 'open');

-- name: anti_join
SELECT * FROM customers c WHERE NOT EXISTS (SELECT FROM reviews r WHERE r.customer_id = c.id);

-- name: group_by
SELECT status, day FROM orders GROUP BY status, day;

-- name: group_by_join
SELECT o.product_id, count(*) FROM orders o JOIN customers c ON c.id = o.customer_id
WHERE c.tier = 'gold' AND o.status = 'open' GROUP BY o.product_id;

-- name: having
SELECT customer_id FROM orders GROUP BY customer_id HAVING count(*) >= 20;

-- name: subquery
SELECT * FROM (SELECT customer_id, avg(stars) FROM reviews GROUP BY customer_id) r
JOIN orders o USING (customer_id) WHERE o.status = 'open';

-- name: union_all
SELECT * FROM (SELECT customer_id FROM orders UNION ALL SELECT customer_id FROM reviews) u
JOIN customers c ON c.id = u.customer_id WHERE c.tier = 'gold';

-- name: window_rank
SELECT * FROM (SELECT customer_id, row_number() OVER (PARTITION BY customer_id ORDER BY day) place FROM orders) o
JOIN customers c ON c.id = o.customer_id WHERE o.place <= 2;

-- name: probe_rare_value
SELECT * FROM orders o JOIN reviews r USING (product_id) WHERE o.code = 77;

-- name: probe_range
SELECT * FROM orders o JOIN products p ON p.id = o.product_id JOIN reviews r ON r.product_id = p.id
WHERE o.code BETWEEN 100 AND 104 AND p.price < 50;

-- name: changed_scan
SELECT * FROM tickets WHERE topic = 'outage';

-- name: changed_join
SELECT * FROM tickets t JOIN orders o USING (customer_id) WHERE o.status = 'returned';
