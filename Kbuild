# SPDX-License-Identifier: GPL-2.0

ifneq ($(KBUILD_EXTMOD),)
CONFIG_DM_VPSNAP := m
endif

obj-$(CONFIG_DM_VPSNAP) += dm-vpsnap.o
dm-vpsnap-y := src/module.o src/dm/helpers.o

# objtool does not know that a panic for division by zero never returns, so put a trap after such
# calls. rustc's own switch would leave out just those.
vpsnap_traps := -Ztrap-unreachable=n -Cllvm-args=-trap-unreachable
RUSTFLAGS_src/module.o := $(vpsnap_traps)

# bindgen parses with clang, which knows few of gcc's options.
vpsnap_clang_target-$(CONFIG_X86_64) := --target=x86_64-linux-gnu
vpsnap_clang_target-$(CONFIG_ARM64) := --target=aarch64-linux-gnu
vpsnap_clang_flags = $(vpsnap_clang_target-y) $(LINUXINCLUDE) \
	-include $(srctree)/include/linux/compiler_types.h \
	$(filter --target=% -I% -D% -std=% -fms-% -funsigned-char -fshort-wchar -nostdinc, \
		$(KBUILD_CPPFLAGS) $(NOSTDINC_FLAGS) $(KBUILD_CFLAGS)) \
	-DMODULE -DKBUILD_MODNAME='"dm_vpsnap"' -D__BINDGEN__ -w

# Whatever the Rust files beside a helpers.h call `bindings::NAME`. A constant of an enum, such as
# `req_op_REQ_OP_READ`, also asks for the enum.
vpsnap_names = $(sort $(shell grep -ohRE --include='*.rs' 'bindings::\w+' $(<D) | \
	sed -E 's/.*:://; p; s/^([a-z_]+)_[A-Z].*/\1/'))

# Structures that others hold, but whose fields would bring in half of the kernel's types.
vpsnap_opaque := task_struct|mm_struct|module|inode|super_block|address_space|page|folio|file

quiet_cmd_vpsnap_bindgen = BINDGEN $@
      cmd_vpsnap_bindgen = $(BINDGEN) $< -o $@ --use-core --ctypes-prefix kernel::ffi \
	--with-derive-default --no-debug '.*' --no-doc-comments --formatter prettyplease \
	--opaque-type '$(vpsnap_opaque)' --allowlist-item '$(subst $(space),|,$(vpsnap_names))' \
	$(vpsnap_bindgen_flags) -- $(vpsnap_clang_flags) -Wp,-MMD,$(depfile)

$(obj)/src/dm/bindings.generated: $(src)/src/dm/helpers.h FORCE
	$(call if_changed_dep,vpsnap_bindgen)

targets += src/dm/bindings.generated
export VPSNAP_OBJ := $(abspath $(obj))
$(obj)/src/module.o: $(obj)/src/dm/bindings.generated

ifneq ($(KBUILD_EXTMOD),)
include $(src)/src/compat/build.mk
endif
