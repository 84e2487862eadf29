# SPDX-License-Identifier: GPL-2.0
#
# The build outside a kernel's tree, which Kbuild includes. It has to fit whatever kernel it finds.

compat := src/compat

# Answers each `#ifdef LACKS_word /* header */` of versions.h.
ccflags-y += $(shell sed -nE 's,^.ifn?def LACKS_(\w+) /\* (\S+) \*/,\1 \2,p' $(src)/src/dm/versions.h | \
	while read -r word header; do grep -qsw $$word $(srctree)/include/$$header || echo -DLACKS_$$word; done)

# The kernel's own crate serves if its metadata is there, this rustc made it, and it is recent
# enough to have the interface that the module is written to. CRATE=kernel or compat overrules this.
vpsnap_crate := $(if $(and $(CONFIG_RUST),$(wildcard $(objtree)/rust/libkernel.rmeta), \
	$(findstring $(shell $(RUSTC) --version 2>/dev/null),$(CONFIG_RUSTC_VERSION_TEXT)), \
	$(shell [ $(VERSION)$$(printf %03d $(PATCHLEVEL)) -ge 7002 ] && echo y)),kernel,compat)

ifneq ($(or $(CRATE),$(vpsnap_crate)),kernel)

include $(src)/$(compat)/flags.mk

dm-vpsnap-y += $(compat)/kernel/helpers.o
compat_out := $(obj)/$(compat)
compat_core := $(or $(RUST_LIB_SRC),$(shell $(RUSTC) --print sysroot)/lib/rustlib/src/rust/library)/core
compat_rustc_flags = $(compat_flags) --sysroot=/dev/null -L $(compat_out) --out-dir $(@D) \
	--emit=dep-info=$(depfile) --remap-path-prefix=$(src)/= $(KRUSTFLAGS)
compat_lints = $(filter-out -Z%,$(rust_common_flags)) -Aunknown_lints

targets += $(addprefix $(compat)/,libcore.rlib libcompiler_builtins.rlib libmacros.so libkernel.rlib \
	kernel/bindings.generated)

# Debian names the folder after the only compiler that can build it.
compat_core_version = $(patsubst rustc-%,%,$(filter rustc-1.%,$(subst /, ,$(realpath $(compat_core)))))

# Why no module can be built for this kernel here, if that is so.
compat_refusal = $(strip $(or \
	$(if $(compat_rustc_version),,$(RUSTC) does not run; install rustc), \
	$(if $(call compat_rustc_from,85),,it needs rustc 1.85 or later), \
	$(if $(wildcard $(compat_core)/src/lib.rs),,$(compat_core) is missing; install rust-src), \
	$(if $(filter-out $(compat_rustc_version),$(compat_core_version)),$(compat_core) is that of \
		rustc $(compat_core_version); install rust-src $(compat_rustc_version)), \
	$(if $(shell $(BINDGEN) --version 2>/dev/null),,$(BINDGEN) does not run; install bindgen), \
	$(if $(shell grep -w disable_work_sync $(srctree)/include/linux/workqueue.h),,the kernel is too old), \
	$(if $(CONFIG_BLK_DEV_DM),,the kernel lacks CONFIG_BLK_DEV_DM), \
	$(compat_mismatch)))

PHONY += vpsnap-possible
vpsnap-possible:
	@$(if $(compat_refusal),$(error cannot build dm-vpsnap for Linux $(KERNELRELEASE): $(compat_refusal)),:)

$(addprefix $(compat_out)/,libcore.rlib libmacros.so target.json kernel/bindings.generated kernel/helpers.o) \
$(obj)/src/dm/bindings.generated $(obj)/src/dm/helpers.o: | vpsnap-possible

# The version is part of the command, so that a new compiler builds everything again.
quiet_cmd_compat_core = RUSTC   $@
      cmd_compat_core = : $(compat_rustc_version); $(RUSTC) $(compat_rustc_flags) --emit=link \
	--edition $(shell sed -n 's/^edition = "\(.*\)"/\1/p' $(compat_core)/Cargo.toml) \
	--crate-name core --crate-type rlib --cfg no_fp_fmt_parse --cap-lints allow -Clinker-plugin-lto \
	$(compat_core)/src/lib.rs

$(compat_out)/libcore.rlib: $(compat_target_file) FORCE
	$(call if_changed_dep,compat_core)

quiet_cmd_compat_macros = RUSTC P $@
      cmd_compat_macros = : $(compat_rustc_version); $(RUSTC_OR_CLIPPY) $(compat_lints) $(KRUSTFLAGS) \
	-Clinker=$(HOSTCC) --crate-type proc-macro --extern proc_macro \
	--out-dir $(@D) --emit=dep-info=$(depfile),link $<

$(compat_out)/libmacros.so: $(src)/$(compat)/macros.rs FORCE
	$(call if_changed_dep,compat_macros)

quiet_cmd_compat_library = $(RUSTC_OR_CLIPPY_QUIET) L $@
      cmd_compat_library = $(RUSTC_OR_CLIPPY) $(compat_lints) $(compat_rustc_flags) --emit=link \
	--crate-name $(patsubst lib%.rlib,%,$(@F)) --crate-type rlib $(compat_externs) $<

$(compat_out)/libcompiler_builtins.rlib: $(src)/$(compat)/compiler_builtins.rs $(compat_out)/libcore.rlib FORCE
	$(call if_changed_dep,compat_library)

$(compat_out)/kernel/bindings.generated: private vpsnap_bindgen_flags := --allowlist-var 'E[A-Z]+'
$(compat_out)/kernel/bindings.generated: $(src)/$(compat)/kernel/helpers.h FORCE
	$(call if_changed_dep,vpsnap_bindgen)

$(compat_out)/libkernel.rlib: private compat_externs := --extern macros
$(compat_out)/libkernel.rlib: $(src)/$(compat)/kernel/lib.rs \
		$(addprefix $(compat_out)/,libcompiler_builtins.rlib libmacros.so kernel/bindings.generated) FORCE
	$(call if_changed_dep,compat_library)

# Link-time optimisation keeps just the parts of `core` that are used, so none that needs floats.
quiet_cmd_compat_module = $(RUSTC_OR_CLIPPY_QUIET) [M] $@
      cmd_compat_module = $(RUSTC_OR_CLIPPY) $(compat_lints) $(compat_rustc_flags) --emit=obj=$@ \
	--crate-type staticlib -Clto=fat --extern kernel \
	-Zcrate-attr=no_std -Zcrate-attr='feature(arbitrary_self_types)' $< $(cmd_objtool)

$(obj)/src/module.o: $(src)/src/module.rs $(compat_out)/libkernel.rlib FORCE
	$(call if_changed_dep,compat_module)

endif
