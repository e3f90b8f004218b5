# Builds cbtd and cbtctl, and runs their checks. Sources are found by wildcard, so a new file needs
# no change here.
#
#   make               the daemon and the client, in $(BUILD)
#   make install       copy them under PREFIX (/usr/local) and DESTDIR; uninstall undoes it
#   make deb           a Debian package, in $(BUILD)/deb
#   make demo          a small network in namespaces (root); KEEP=1 leaves it running
#   make test          unit, simulator, BPF and namespace tests (root); MATRIX=full runs every case
#   make vmtest        BPF and namespace tests on Debian's 6.1 and 6.12 kernels (root)
#   make install-test  the package and `make install`, tried in a throwaway root (root)
#   make sim           the simulator on all cores; SEEDS=N sets how many networks it tries
#   make fuzz          the fuzz targets; SECONDS=N sets how long each runs
#   make bench         speed and scale (root); BENCH=--help lists its parts and options
#   make lint, format  check or apply the code style

VERSION := 0.1.0

BUILD ?= build
CLANG ?= clang
# Debian keeps bpftool outside an ordinary user's PATH.
BPFTOOL ?= $(firstword $(shell command -v bpftool) /usr/sbin/bpftool)
CFLAGS ?= -O2 -g
WERROR ?= -Werror
SEEDS ?= 100000
SECONDS ?= 600

MAKEFLAGS += --no-builtin-rules --no-print-directory
.DELETE_ON_ERROR:
.SECONDARY:

# user/ is searched for quoted includes only, so that user/linux cannot hide the kernel's headers.
C_DIALECT = -std=gnu11 -D_GNU_SOURCE -DCBTD_VERSION='"$(VERSION)"' -Iinclude -iquote user \
	-I$(BUILD)/bpf -Wall -Wextra $(WERROR)
BPF_DIALECT = -target bpf -mcpu=v3 -std=gnu11 -Iinclude \
	-idirafter /usr/include/$(shell $(CC) -print-multiarch) -Wall -Wextra $(WERROR)
HARDEN = -fPIE -fstack-protector-strong -fstack-clash-protection -Wformat-security \
	$(if $(findstring _FORTIFY_SOURCE,$(CPPFLAGS) $(CFLAGS)),,-U_FORTIFY_SOURCE -D_FORTIFY_SOURCE=2)
SANITIZE = -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer

PROTO_LIBS := -lsodium
LINUX_LIBS := -lxdp -lbpf -lmnl -lcap-ng -pthread $(PROTO_LIBS)
CBTD_LIBS := -levent_core -ljansson -lsystemd $(LINUX_LIBS)
CBTCTL_LIBS := -ljansson -lsmartcols

PROTO_SOURCES := $(wildcard user/proto/*.c)
LINUX_SOURCES := $(wildcard user/linux/*.c)
CBTD_SOURCES := $(filter-out %/main.c,$(wildcard user/cbtd/*.c))
CBTCTL_SOURCES := $(filter-out %/main.c,$(wildcard user/cbtctl/*.c))
BPF_SOURCES := $(filter-out %_ipv6.bpf.c,$(wildcard bpf/*.bpf.c))
SKELETONS := $(BPF_SOURCES:%.bpf.c=$(BUILD)/%.skel.h)

# Each source is compiled up to three times: as shipped, under the sanitizers, and for fuzzing.
PLAIN := $(BUILD)/obj
ASAN := $(BUILD)/asan/obj
FUZZ := $(BUILD)/fuzz/obj
objects = $(patsubst %.c,$(1)/%.o,$(2))
archives = $(patsubst %,$(1)/lib%.a,$(2))

ifeq ($(V),1)
say = @:
else
say = @printf '  %-5s %s\n' $(1) $@
Q := @
endif

define compile
$(call say,CC)
@mkdir -p $(@D)
$(Q)$(CC) $(C_DIALECT) $(1) $(CPPFLAGS) $(CFLAGS) -MMD -MP -c -o $@ $<
endef

define link
$(call say,LINK)
@mkdir -p $(@D)
$(Q)$(CC) $(CFLAGS) -pie -Wl,-z,relro,-z,now,--as-needed $(LDFLAGS) -o $@ \
	$(filter %.o,$^) $(filter %.a,$^) $(1) $(LDLIBS)
endef

.PHONY: all advise clean
all: advise $(BUILD)/cbtd $(BUILD)/cbtctl

advise:
	@.ci/install-packages --advise build

clean:
	rm -rf $(BUILD)

# The product

$(BUILD)/cbtd: $(PLAIN)/user/cbtd/main.o $(call archives,$(PLAIN),cbtd linux proto)
	$(call link,$(CBTD_LIBS))

$(BUILD)/asan/cbtd: $(ASAN)/user/cbtd/main.o $(call archives,$(ASAN),cbtd linux proto)
	$(call link,$(SANITIZE) $(CBTD_LIBS))

$(BUILD)/cbtctl: $(PLAIN)/user/cbtctl/main.o $(PLAIN)/libcbtctl.a
	$(call link,$(CBTCTL_LIBS))

$(PLAIN)/%.o: %.c Makefile
	$(call compile,$(HARDEN))

$(ASAN)/%.o: %.c Makefile
	$(call compile,-fPIE $(SANITIZE))

define archive_members
$(1)/libproto.a: $(call objects,$(1),$(PROTO_SOURCES))
$(1)/liblinux.a: $(call objects,$(1),$(LINUX_SOURCES))
$(1)/libcbtd.a: $(call objects,$(1),$(CBTD_SOURCES))
$(1)/libcbtctl.a: $(call objects,$(1),$(CBTCTL_SOURCES))
$(call objects,$(1),$(LINUX_SOURCES) $(wildcard tests/bpf/*.c)): | $(SKELETONS)
endef
$(foreach flavour,$(PLAIN) $(ASAN) $(FUZZ),$(eval $(call archive_members,$(flavour))))

$(BUILD)/%.a:
	@mkdir -p $(@D)
	$(Q)rm -f $@ && $(AR) rcs $@ $^

$(BUILD)/%.bpf.o: %.bpf.c Makefile
	$(call say,BPF)
	@mkdir -p $(@D)
	$(Q)$(CLANG) $(BPF_DIALECT) -O2 -g -fdebug-prefix-map=$(CURDIR)=. -MMD -MP -c -o $@ $<

# The data plane is compiled once for each address family.
$(BUILD)/bpf/cbt.linked.o: $(BUILD)/bpf/cbt_ipv6.bpf.o

$(BUILD)/%.linked.o: $(BUILD)/%.bpf.o
	$(call say,LINK)
	$(Q)$(BPFTOOL) gen object $@ $(filter %.o,$^)

$(BUILD)/%.skel.h: $(BUILD)/%.linked.o
	$(call say,SKEL)
	$(Q)$(BPFTOOL) gen skeleton $< name $(*F)_bpf > $@

# Test programs. In each folder test_*.c is a program, and the other files are its fixtures.

programs = $(patsubst %.c,$(BUILD)/%,$(wildcard $(1)))
fixtures = $(filter-out $(1)/test_%,$(wildcard $(1)/*.c))
UNIT_TESTS := $(call programs,tests/unit/test_*.c)
BPF_TESTS := $(call programs,tests/bpf/test_*.c)
NET_TOOLS := $(call programs,tests/net/tools/*.c)
SIM := $(BUILD)/tests/sim/sim
SIM_OBJECTS := $(call objects,$(ASAN),$(wildcard tests/sim/*.c))

.PHONY: unit-tests bpf-tests net-tools
unit-tests: $(UNIT_TESTS)
bpf-tests: $(BPF_TESTS)
net-tools: $(NET_TOOLS)

$(ASAN)/libfixtures.a: $(call objects,$(ASAN),$(call fixtures,tests/unit))

# A unit test links the protocol alone, unless its name starts with another folder's.
UNIT_TEST = $(ASAN)/tests/unit/test_$(1)%.o $(call archives,$(ASAN),fixtures $(2))

$(BUILD)/tests/unit/test_cbtd_%: $(call UNIT_TEST,cbtd_,cbtd linux proto)
	$(call link,$(SANITIZE) -lcmocka $(CBTD_LIBS))

$(BUILD)/tests/unit/test_cbtctl_%: $(call UNIT_TEST,cbtctl_,cbtctl)
	$(call link,$(SANITIZE) -lcmocka $(CBTCTL_LIBS))

$(BUILD)/tests/unit/test_linux_%: $(call UNIT_TEST,linux_,linux proto)
	$(call link,$(SANITIZE) -lcmocka $(LINUX_LIBS))

$(BUILD)/tests/unit/test_captures: LDLIBS += -lpcap

$(BUILD)/tests/unit/test_%: $(call UNIT_TEST,,proto)
	$(call link,$(SANITIZE) -lcmocka $(PROTO_LIBS))

# These tests lay headers over arrays of bytes.
$(PLAIN)/tests/bpf/%.o: override CFLAGS += -fno-strict-aliasing

$(BUILD)/tests/bpf/test_%: $(PLAIN)/tests/bpf/test_%.o \
		$(call objects,$(PLAIN),$(call fixtures,tests/bpf)) $(call archives,$(PLAIN),linux proto)
	$(call link,-lcmocka $(LINUX_LIBS))

$(BUILD)/tests/net/tools/%: $(PLAIN)/tests/net/tools/%.o
	$(call link,-lbpf)

BENCH_RIG := $(addprefix $(BUILD)/tests/bench/,rig.so rig-ipv4.bpf.o rig-ipv6.bpf.o)

$(BUILD)/tests/bench/rig-ipv%.bpf.o: tests/bench/rig.bpf.c tests/bench/rig.h
	$(call say,BPF)
	@mkdir -p $(@D)
	$(Q)$(CLANG) $(BPF_DIALECT) -O2 -g -DRIG_IP_VERSION=$* -c -o $@ $<

$(BUILD)/tests/bench/rig.so: tests/bench/rig.c tests/bench/rig.h
	$(call say,CC)
	@mkdir -p $(@D)
	$(Q)$(CC) $(C_DIALECT) $(CPPFLAGS) $(CFLAGS) -fPIC -shared $(LDFLAGS) -o $@ $< -lbpf

$(SIM): $(SIM_OBJECTS) $(ASAN)/libproto.a
	$(call link,$(SANITIZE) $(PROTO_LIBS))

# Fuzz targets, which need clang for libFuzzer.

FUZZERS := $(call programs,tests/fuzz/fuzz_*.c)

$(FUZZ)/%.o $(BUILD)/tests/fuzz/%: override CC = $(CLANG)
$(FUZZ)/%.o $(BUILD)/tests/fuzz/%: override CFLAGS = -O1 -g

$(FUZZ)/%.o: %.c Makefile
	$(call compile,-fPIE $(SANITIZE) -fsanitize=fuzzer-no-link)

$(BUILD)/tests/fuzz/%: $(FUZZ)/tests/fuzz/%.o $(call archives,$(FUZZ),cbtd linux proto)
	$(call link,$(SANITIZE) -fsanitize=fuzzer $(CBTD_LIBS))

# The simulator over a copy of the protocol that lacks the one-forwarder rule.

MUTANT := $(BUILD)/mutant
MUTATION := tests/sim/one-forwarder.sed

$(MUTANT)/%.c: %.c $(MUTATION)
	@mkdir -p $(@D)
	$(Q)sed -f $(MUTATION) $< > $@

$(MUTANT)/%.o: $(MUTANT)/%.c Makefile
	$(call compile,-fPIE $(SANITIZE) -iquote user/proto -w)

$(MUTANT)/sim: $(SIM_OBJECTS) $(call objects,$(MUTANT),$(PROTO_SOURCES))
	@if diff -q -x '*.[hod]' user/proto $(MUTANT)/user/proto >/dev/null; then \
		echo "$(MUTATION) no longer changes anything in user/proto" >&2; exit 1; fi
	$(call link,$(SANITIZE) $(PROTO_LIBS))

# Commands. Each installs the packages it lacks, and only then builds, in a make of its own.

PARALLEL = $(if $(filter -j%,$(MAKEFLAGS)),,-j$(shell nproc))
RUN_TESTS = tests/run.py --build $(BUILD)

.PHONY: root net-programs test-programs test-downloads vm-downloads demo test vmtest sim fuzz bench
net-programs: $(BUILD)/cbtd $(BUILD)/cbtctl net-tools $(BENCH_RIG)
test-programs: net-programs $(BUILD)/asan/cbtd unit-tests bpf-tests $(SIM) $(MUTANT)/sim $(FUZZERS)

root:
	@[ "$$(id -u)" = 0 ] || { echo "This needs root: sudo make $(MAKECMDGOALS)" >&2; exit 1; }

# The tests have no way out of their namespaces, so their tools are fetched first.
test-downloads:
	@command -v promtool >/dev/null || vmtest/fetch promtool >/dev/null
	@command -v bird >/dev/null || vmtest/fetch bird2 >/dev/null

vm-downloads:
	@for what in virtme-ng 6.1 6.12; do vmtest/fetch $$what >/dev/null || exit; done

demo: root
	@.ci/install-packages build test
	@$(MAKE) -s $(PARALLEL) net-programs
	@CBTD_BUILD=$(abspath $(BUILD)) exec tests/demo/demo.py $(if $(filter-out 0,$(KEEP)),--keep)

test: root
	@.ci/install-packages build test
	@$(MAKE) -s $(PARALLEL) test-programs test-downloads
	@CBTD_MATRIX=$(MATRIX) exec $(RUN_TESTS) unit sim mutant fuzz bpf net

vmtest: root
	@.ci/install-packages build test vm
	@$(MAKE) -s $(PARALLEL) net-programs $(BUILD)/asan/cbtd bpf-tests vm-downloads
	@exec vmtest/all $(BUILD)

bench: root
	@.ci/install-packages build test vm
	@$(MAKE) -s $(PARALLEL) net-programs
	@CBTD_BUILD=$(abspath $(BUILD)) exec tests/bench/bench.py $(BENCH)

sim:
	@.ci/install-packages build test
	@$(MAKE) -s $(PARALLEL) $(SIM)
	@exec $(RUN_TESTS) --seeds $(SEEDS) sim

include user/system/install.mk

fuzz:
	@.ci/install-packages build test
	@$(MAKE) -s $(PARALLEL) $(FUZZERS)
	@exec $(RUN_TESTS) --fuzz-seconds $(SECONDS) fuzz

# Lint. Scripts are known by their first line, since commands have no suffix.

FOLDERS := $(wildcard .ci bpf include tests user vmtest)
C_FILES := $(shell find $(FOLDERS) -name '*.[ch]')
scripts = $(shell grep -rlIE '^$(HASH)!.*$(1)' $(FOLDERS))
HASH := \#
PYTHON_FILES = $(sort $(shell find $(FOLDERS) -name '*.py') $(call scripts,python))
TYPED_PYTHON = $(filter-out tests/%,$(PYTHON_FILES))
LINTS := lint-format lint-tidy lint-python lint-shell lint-proto

.PHONY: lint format $(LINTS)
lint:
	@.ci/install-packages build test lint
	@clang-format --version | grep -q 'version 14\.' || \
		echo "Note: the style is that of Debian 12's clang 14; this version may judge otherwise."
	@$(MAKE) -s $(PARALLEL) --keep-going --output-sync $(LINTS)

format:
	clang-format -i $(C_FILES)

lint-format:
	$(Q)clang-format --dry-run -Werror $(C_FILES)

lint-python:
	$(Q)/usr/bin/python3 -m flake8 $(PYTHON_FILES)
	$(Q)$(if $(TYPED_PYTHON),/usr/bin/python3 -m mypy --strict --scripts-are-modules \
		--cache-dir $(BUILD)/mypy $(TYPED_PYTHON))

lint-shell:
	$(Q)shellcheck $(call scripts,sh$$) user/system/completion.bash

lint-proto: $(PLAIN)/libproto.a
	$(Q).ci/check-proto $<

lint-tidy: $(patsubst %.c,$(BUILD)/tidy/%.ok,$(filter %.c,$(C_FILES)))

$(BUILD)/tidy/%.ok: %.c $(filter %.h,$(C_FILES)) .clang-tidy tests/.clang-tidy | $(SKELETONS)
	@mkdir -p $(@D)
	$(Q)clang-tidy --quiet $< -- -fno-caret-diagnostics -isystem $(BUILD)/bpf \
		$(if $(filter %.bpf.c,$<),$(BPF_DIALECT),$(C_DIALECT))
	@touch $@

-include $(shell find $(BUILD) -name '*.d' 2>/dev/null)
