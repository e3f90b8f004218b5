# Installing and packaging; included by the Makefile.

PREFIX ?= /usr/local
SBINDIR ?= $(PREFIX)/sbin
DATADIR ?= $(PREFIX)/share
MANDIR ?= $(DATADIR)/man
UNITDIR ?= $(PREFIX)/lib/systemd/system
SYSUSERSDIR ?= $(PREFIX)/lib/sysusers.d
COMPLETIONDIR ?= $(DATADIR)/bash-completion/completions

# cbtd reads this path under every prefix.
CONFIG = $(DESTDIR)/etc/cbtd.conf
EXAMPLE := user/system/cbtd.conf

# Calls $(1) with the mode, source and destination of each file.
define each_installed
$(call $(1),755,$(BUILD)/cbtd,$(SBINDIR)/cbtd)
$(call $(1),755,$(BUILD)/cbtctl,$(SBINDIR)/cbtctl)
$(call $(1),644,docs/cbtd.8,$(MANDIR)/man8/cbtd.8)
$(call $(1),644,docs/cbtctl.8,$(MANDIR)/man8/cbtctl.8)
$(call $(1),644,docs/cbtd.conf.5,$(MANDIR)/man5/cbtd.conf.5)
$(call $(1),644,$(EXAMPLE),$(DATADIR)/cbtd/cbtd.conf)
$(call $(1),644,docs/wireshark/cbt.lua,$(DATADIR)/cbtd/cbt.lua)
$(call $(1),644,user/system/cbtd.service,$(UNITDIR)/cbtd.service)
$(call $(1),644,user/system/cbtd.sysusers,$(SYSUSERSDIR)/cbtd.conf)
$(call $(1),644,user/system/completion.bash,$(COMPLETIONDIR)/cbtd)
$(call $(1),644,user/system/completion.bash,$(COMPLETIONDIR)/cbtctl)
endef

put_file = install -D -m $(1) $(2) "$(DESTDIR)$(3)"
remove_file = rm -f "$(DESTDIR)$(3)"

.PHONY: install uninstall deb install-test
install: all
	$(call each_installed,put_file)
	sed -i 's|=/usr/sbin/|=$(SBINDIR)/|' "$(DESTDIR)$(UNITDIR)/cbtd.service"
	@if [ -e "$(CONFIG)" ] || [ -L "$(CONFIG)" ]; then echo "Keeping $(CONFIG)"; \
	elif [ -z "$(DESTDIR)" ] && [ ! -w /etc ]; then echo "Not root, so $(CONFIG) is not made"; \
	else install -v -D -m 644 $(EXAMPLE) "$(CONFIG)"; fi
	@if [ -z "$(DESTDIR)" ] && [ -w /etc ] && command -v systemd-sysusers >/dev/null; then \
		systemd-sysusers - < user/system/cbtd.sysusers; fi

uninstall:
	$(call each_installed,remove_file)
	@rmdir "$(DESTDIR)$(DATADIR)/cbtd" 2>/dev/null || true
	@if cmp -s $(EXAMPLE) "$(CONFIG)" && [ ! -L "$(CONFIG)" ]; then rm -v "$(CONFIG)"; \
	elif [ -e "$(CONFIG)" ]; then echo "Keeping $(CONFIG)"; fi

# From a copy, since dpkg-buildpackage cleans its tree and writes to the folder above it.
DEB_TREE := $(BUILD)/deb/cbtd-$(VERSION)

deb:
	@.ci/install-packages build deb
	rm -rf $(BUILD)/deb
	mkdir -p $(DEB_TREE)
	cp -R .ci Makefile README.md bpf debian docs include user $(DEB_TREE)
	cd $(DEB_TREE) && env -u MAKEFLAGS -u BUILD -u PREFIX dpkg-buildpackage --build=binary --no-sign
	@ls $(BUILD)/deb/cbtd_*.deb

install-test: root
	@.ci/install-packages build test deb lint
	@exec $(RUN_TESTS) install
