-- After the build and ANALYZE: a new topic, from customers who had few tickets.
INSERT INTO tickets SELECT i, 2501 - skewed('caller', i, 50), 'outage' FROM generate_series(3001, 4000) i;
