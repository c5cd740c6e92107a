# Building and installing work as with PGXS. docs/development.md describes the other targets.

PG_CONFIG ?= pg_config
CARGO ?= cargo
CARGO_TARGET_DIR ?= target
export PG_CONFIG CARGO_TARGET_DIR

VERSION := $(shell sed -n "s/^default_version = '\(.*\)'/\1/p" tkhist.control)
SCRIPTS := $(wildcard sql/tkhist--*.sql)
# Folders are listed too, so that removing a file counts as a change.
SOURCES := Cargo.toml Cargo.lock $(shell find src crates sql)

# Empty on a machine that scripts/setup has yet to prepare.
pg_config = $(shell $(PG_CONFIG) --$(1) 2>/dev/null)
PG_MAJOR := $(shell $(PG_CONFIG) --version 2>/dev/null | sed 's/^PostgreSQL \([0-9]*\).*/\1/')
PG_BIN := $(call pg_config,bindir)
LIB_DIR := $(DESTDIR)$(call pg_config,pkglibdir)
EXTENSION_DIR := $(DESTDIR)$(call pg_config,sharedir)/extension

# Cargo keeps each major's dependencies apart within one target folder, but has one name for the
# library. A copy per major makes switching free, and lets `sudo make install` go without cargo.
OUT := target/pg$(PG_MAJOR)
LIBRARY := $(OUT)/tkhist.so

# pgrx fails without rustfmt, though it only formats bindings that nobody reads.
NO_RUSTFMT := $(if $(shell command -v rustfmt),,RUSTFMT=true)

PYTHON := PYTHONPATH=tests .venv/bin/python
SCRATCH := $(PYTHON) -m harness run
REGRESS_FLAGS := $(if $(ACCEPT),--accept)

.PHONY: all install uninstall installcheck clean setup demo test test-core test-regress \
	test-isolation test-server test-package golden package lint accuracy bench plots start stop \
	supported-server FORCE
.NOTPARALLEL:

all: $(LIBRARY)

supported-server:
	@case "$(PG_MAJOR)" in 15 | 16 | 17 | 18) ;; *) \
		echo "tkhist needs PostgreSQL 15 to 18, and '$(PG_CONFIG)' is $(or $(PG_MAJOR),missing)." >&2; \
		echo "Run 'make setup', or set PG_CONFIG." >&2; exit 1 ;; esac

ifneq ($(PG_BIN),$(shell cat $(OUT)/bindir 2>/dev/null))
$(LIBRARY): FORCE
endif

# The copy is dated from the start of the build, so that an edit made during it is not missed.
$(LIBRARY): $(SOURCES) | supported-server
	@mkdir -p $(OUT) && touch $(OUT)/started
	$(NO_RUSTFMT) PGRX_PG_CONFIG_PATH="$(PG_BIN)/pg_config" flock target/make.lock sh -c '\
		$(CARGO) build --release --locked --no-default-features --features pg$(PG_MAJOR) && \
		install -m 755 "$(CARGO_TARGET_DIR)/release/libtkhist.so" $@'
	@touch -r $(OUT)/started $@ && echo "$(PG_BIN)" >$(OUT)/bindir

install: $(LIBRARY)
	umask 022 && mkdir -p "$(LIB_DIR)" "$(EXTENSION_DIR)"
	install -m 755 $(LIBRARY) "$(LIB_DIR)/"
	install -m 644 tkhist.control $(SCRIPTS) "$(EXTENSION_DIR)/"

uninstall: supported-server
	rm -f "$(LIB_DIR)/tkhist.so" "$(EXTENSION_DIR)/tkhist.control" "$(EXTENSION_DIR)"/tkhist--*.sql

installcheck: supported-server
	scripts/regress sql $(TESTS)

clean:
	rm -rf target/pg[0-9]* target/regress target/release target/debug dist

package: $(LIBRARY)
	scripts/package $(VERSION) $(PG_MAJOR)

# The targets below may find no PostgreSQL, so the harness calls make again once setup has run.
setup:
	@scripts/setup

demo: setup
	@$(PYTHON) -m demo

test: test-core test-regress test-isolation test-server

test-core: setup
	$(CARGO) test --locked -p tkhist-core -p tkhist-estimate

golden: setup
	$(PYTHON) -m golden
	ACCEPT=1 $(CARGO) test --locked -p tkhist-estimate --test golden

test-regress: setup
	$(SCRATCH) scripts/regress sql $(REGRESS_FLAGS) $(TESTS)

test-isolation: setup
	$(SCRATCH) scripts/regress isolation $(REGRESS_FLAGS) $(TESTS)

test-server: setup
	$(PYTHON) -m pytest tests/server $(if $(TESTS),-k "$(TESTS)")

test-package: setup
	$(PYTHON) -m pytest tests/package $(if $(TESTS),-k "$(TESTS)")

lint:
	@scripts/setup --lint
	scripts/lint

accuracy: setup
	$(PYTHON) -m bench.gate $(or $(DATA),$(error Name the data sets: make accuracy DATA=folder)) $(if $(ONLY),--only $(ONLY))

bench: setup
	$(PYTHON) -m bench $(if $(DATA),--data $(DATA)) $(if $(ONLY),--only $(ONLY)) $(ARGS)

plots:
	@scripts/setup --plots
	$(PYTHON) -m bench.plots $(if $(DATA),--data $(DATA)) $(ARGS)

start: setup
	@$(PYTHON) -m harness start $(ARGS)

stop:
	@$(PYTHON) -m harness stop
