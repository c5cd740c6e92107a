-- A new carrier starts after the last ANALYZE and the last build.
INSERT INTO parcels SELECT i, 2 + i % 1999, 'drone', 'packed', false, 'P' || i FROM generate_series(400001, 402500) i;
INSERT INTO scans SELECT carrier, label, 100 + id % 900 FROM parcels WHERE carrier = 'drone';
