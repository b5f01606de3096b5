# Every target installs what it needs. Those that touch apt or the network stack need root.

PYTHON ?= /usr/bin/python3
VENV := .venv
BIN := $(VENV)/bin
COMMANDS := beamd beam beam-wireguard
TURNSERVER := $(VENV)/coturn/usr/bin/turnserver
NGINX := $(VENV)/nginx/usr/sbin/nginx
BLIND_RSA := $(VENV)/node/node_modules/@cloudflare/blindrsa-ts
FUZZERS := $(VENV)/fuzzers
NATIVE := $(wildcard beamd/native/*.[ch])

RUN_PACKAGES := ca-certificates gcc libc6-dev libssl-dev nftables python3-dev python3-venv \
	$(if $(filter amd64,$(shell dpkg --print-architecture)),libipsec-mb-dev)
BENCH_PACKAGES := iperf3 iproute2 iputils-ping mount openssl procps util-linux wireguard-go wireguard-tools
DEB_PACKAGES := $(RUN_PACKAGES) build-essential debhelper dh-python
TEST_PACKAGES := $(BENCH_PACKAGES) $(DEB_PACKAGES) bsdutils chromium curl debootstrap faketime \
	fonts-dejavu-core git iptables jq lintian pebble sqlite3 systemd-container zbar-tools

# Installs those of the packages $(1) that are missing.
apt = @missing=$$(for package in $(1); do \
		dpkg-query -Wf '$${db:Status-Status}\n' $$package 2>/dev/null | grep -qx installed || echo $$package; \
	done); \
	[ -z "$$missing" ] || { apt-get update && \
		DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends $$missing; }

.PHONY: run build test lint bench soak fuzz deb lock clean system-packages

run: build
	for command in $(COMMANDS); do ln -sf "$(CURDIR)/$(BIN)/$$command" /usr/local/bin/; done
	exec $(BIN)/beamd serve

build: $(VENV)/built

system-packages:
	$(call apt,$(RUN_PACKAGES))

$(VENV)/locked: requirements.lock | system-packages
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --require-hashes -r requirements.lock
	touch $@

$(VENV)/built: $(VENV)/locked pyproject.toml $(NATIVE)
	PYTHONWARNINGS=ignore $(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

# Most of the time goes in waiting on real timers, so there are more workers than cores.
# /tmp may be a small tmpfs that forbids the device files of a Debian root.
test: build $(BLIND_RSA) $(NGINX)
	$(call apt,$(TEST_PACKAGES))
	TMPDIR=/var/tmp $(BIN)/pytest --numprocesses 4 --dist loadgroup $(ARGS)

# An independent client of the issuer. Node.js may have come from elsewhere than Debian.
$(BLIND_RSA): | $(VENV)/locked
	$(call apt,$(if $(shell command -v npm),,nodejs npm))
	npm install --prefix $(VENV)/node --ignore-scripts --no-audit --no-fund --silent @cloudflare/blindrsa-ts@0.4.4

lint: build
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

# make bench WIREGUARD_GO="/path/to/wireguard-go /path/to/another"
bench: build $(TURNSERVER)
	$(call apt,$(BENCH_PACKAGES))
	$(BIN)/python -m tests.bench.tunnel $(ARGS) --wireguard-go $(WIREGUARD_GO)
	$(BIN)/python -m tests.bench.scale $(ARGS)
	$(BIN)/python -m tests.bench.relays $(TURNSERVER) $(ARGS)
	$(BIN)/python -m tests.bench.epochs $(ARGS)
	$(BIN)/python -m tests.bench.tokens $(ARGS)
	$(BIN)/python -m tests.bench.exits $(ARGS)

soak: build
	$(call apt,$(BENCH_PACKAGES) sqlite3)
	$(BIN)/python -m tests.bench.soak $(ARGS)

fuzz: build $(FUZZERS)
	$(call apt,$(BENCH_PACKAGES) clang libclang-rt-dev)
	PYTHONPATH=$(CURDIR)/$(FUZZERS)/atheris $(BIN)/python -m tests.fuzz.long_run \
		--schemathesis $(FUZZERS)/bin/schemathesis $(ARGS)

# Apart from the locked libraries, which the packages are built from.
$(FUZZERS): | $(VENV)/locked
	$(PYTHON) -m venv $@
	$@/bin/pip install --quiet 'schemathesis>=4,<5'
	$@/bin/pip install --quiet --target $@/atheris atheris

# Unpacks the package $(1), and installs what it links to. Installing it would start a server on this machine.
unpack = apt-get update && mkdir -p $(VENV)/$(1) && cd $(VENV)/$(1) && apt-get download $(1) && \
	DEBIAN_FRONTEND=noninteractive apt-get satisfy -y --no-install-recommends \
		"$$(dpkg-deb -f $(1)_*.deb Depends | tr , '\n' | grep -v $(1)-common | paste -sd,)" && \
	dpkg-deb -x $(1)_*.deb . && rm $(1)_*.deb

$(TURNSERVER): | $(VENV)/locked
	$(call unpack,coturn)

$(NGINX): | $(VENV)/locked
	$(call unpack,nginx)

# In a copy, because dpkg-buildpackage writes beside the source. The packages end up in $(DIST).
DIST ?= dist
deb:
	$(call apt,$(DEB_PACKAGES))
	work=$$(mktemp -d) && trap 'rm -rf "$$work"' EXIT && mkdir -p "$$work/source" "$(DIST)" && \
	tar -c --exclude=__pycache__ --exclude='*.so' --mode=u=rwX,go=rX \
		beamd debian docs etc systemd LICENSE README.md pyproject.toml requirements.lock | tar -xpC "$$work/source" && \
	(cd "$$work/source" && umask 022 && dpkg-buildpackage --build=binary --no-sign) && cp "$$work"/*.deb "$(DIST)"

lock: $(VENV)/locked
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --extra dev --generate-hashes \
		--no-header --no-annotate pyproject.toml --output-file requirements.lock

clean:
	for command in $(COMMANDS); do \
		[ "$$(readlink /usr/local/bin/$$command)" != "$(CURDIR)/$(BIN)/$$command" ] || rm /usr/local/bin/$$command; \
	done
	rm -rf $(VENV) build dist *.egg-info beamd/native/*.so
