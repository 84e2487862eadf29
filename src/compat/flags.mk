# SPDX-License-Identifier: GPL-2.0
#
# Has rustc generate code that fits the kernel's configuration. KBUILD_RUSTFLAGS will not do: it
# suits the rustc that the kernel was configured with, which is often none.
#
# Sets compat_flags, the compat_target_file that they name, and compat_mismatch if no flags fit.

compat_rustc_version := $(word 2,$(shell $(RUSTC) --version 2>/dev/null))
compat_rustc_from = $(shell [ 0$(word 2,$(subst ., ,$(compat_rustc_version))) -ge $(1) ] && echo y)

compat-y := -Copt-level=2 -Coverflow-checks=y -Cpanic=abort -Ccodegen-units=1 -Crelocation-model=static \
	-Csymbol-mangling-version=v0 -Zfunction-sections=n -Zunstable-options $(vpsnap_traps)
compat-$(CONFIG_FRAME_POINTER) += -Cforce-frame-pointers=y

ifdef CONFIG_X86_64

compat_target_file := $(obj)/$(compat)/target.json
compat-y += --target=$(compat_target_file) -Cforce-unwind-tables=n -Ztune-cpu=generic -Zplt=yes
compat-$(CONFIG_MITIGATION_RETHUNK) += -Zfunction-return=thunk-extern
compat-$(CONFIG_X86_KERNEL_IBT) += -Zcf-protection=branch \
	$(if $(call compat_rustc_from,93),-Cjump-tables=n,-Zno-jump-tables)
compat-$(CONFIG_CALL_PADDING) += \
	-Zpatchable-function-entry=$(CONFIG_FUNCTION_PADDING_BYTES),$(CONFIG_FUNCTION_PADDING_BYTES)

# rustc knows only the canary at %gs:40. Where the kernel keeps it elsewhere, Rust code goes
# without, as the kernel's own does.
ifeq ($(filter -mstack-protector-guard%,$(KBUILD_CFLAGS)),)
compat-$(CONFIG_STACKPROTECTOR) += -Zstack-protector=$(if $(CONFIG_STACKPROTECTOR_STRONG),strong,basic)
endif

compat_features-y :=
compat_features-$(CONFIG_MITIGATION_RETPOLINE) += \
	+retpoline-external-thunk +retpoline-indirect-branches +retpoline-indirect-calls
compat_features-$(CONFIG_MITIGATION_SLS) += +harden-sls-ijmp +harden-sls-ret

# Only a target file can ask for those. Its format changes, so it starts as one of rustc's own.
quiet_cmd_compat_target = TARGET  $@
      cmd_compat_target = : $(compat_rustc_version); \
	$(RUSTC) -Zunstable-options --print target-spec-json --target x86_64-unknown-none | sed \
	-e 's/"features": "/&$(subst $(space),,$(addsuffix $(comma),$(compat_features-y)))/' \
	-e 's/"llvm-target": ".*"/"llvm-target": "x86_64-linux-gnu"/' \
	-e 's/"kind": "inline"/"kind": "none"/; /"is-builtin"/d' \
	-e '1a "emit-debug-gdb-scripts": false,' >$@

targets += $(compat)/target.json
$(compat_target_file): FORCE
	$(call if_changed,compat_target)

else ifdef CONFIG_ARM64

compat-y += --target=aarch64-unknown-none-softfloat
# The kernel finds the places for a dynamic shadow stack in the unwind tables.
compat-y += $(if $(CONFIG_UNWIND_TABLES),-Cforce-unwind-tables=y -Zuse-sync-unwind=n,-Cforce-unwind-tables=n)
compat_protection := $(if $(CONFIG_ARM64_BTI_KERNEL),bti) $(if $(CONFIG_ARM64_PTR_AUTH_KERNEL),pac-ret)
compat-y += $(addprefix -Zbranch-protection=,$(subst $(space),$(comma),$(strip $(compat_protection))))
compat-$(CONFIG_SHADOW_CALL_STACK) += -Zfixed-x18 $(if $(CONFIG_DYNAMIC_SCS),,-Zsanitizer=shadow-call-stack)

else
compat_mismatch := only x86-64 and arm64 are supported
endif

compat_flags := $(compat-y)

compat_mismatch := $(or $(compat_mismatch), \
	$(if $(CONFIG_CPU_BIG_ENDIAN),big-endian kernels are not supported), \
	$(if $(CONFIG_CFI_CLANG)$(CONFIG_CFI),its control-flow integrity (CFI) needs the rustc and the \
		Rust metadata of a kernel with CONFIG_RUST), \
	$(if $(CONFIG_RANDSTRUCT),CONFIG_RANDSTRUCT lays structures out in a way that bindgen cannot see), \
	$(if $(CONFIG_KMSAN),CONFIG_KMSAN needs all code to be instrumented$(comma) which rustc cannot do))
