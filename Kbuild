# SPDX-License-Identifier: GPL-2.0

obj-m := dm-vpsnap.o
dm-vpsnap-y := src/module.o src/dm/helpers.o

# objtool does not know that a panic for division by zero never returns, so put a trap after such
# calls. rustc's own switch would leave out just those.
RUSTFLAGS_src/module.o := -Ztrap-unreachable=n -Cllvm-args=-trap-unreachable

# The kernel crate has no bindings for device-mapper. Only that header's own items are generated,
# so that both sets of bindings share one `struct bio`.
dm_bindings := src/dm/bindings_generated.rs
export DM_BINDINGS := $(abspath $(obj)/$(dm_bindings))
targets += $(dm_bindings)

# bindgen parses with clang, which knows few of gcc's options.
dm_bindgen_cflags = $(LINUXINCLUDE) -include $(srctree)/include/linux/compiler_types.h \
	$(filter -I% -D% -std=% -fms-extensions -funsigned-char -fshort-wchar -nostdinc, \
		$(KBUILD_CPPFLAGS) $(NOSTDINC_FLAGS) $(KBUILD_CFLAGS)) \
	-DMODULE -DKBUILD_MODNAME='"dm_vpsnap"' -D__BINDGEN__ -w

quiet_cmd_dm_bindgen = BINDGEN $@
      cmd_dm_bindgen = $(BINDGEN) $< -o $@ --use-core --ctypes-prefix kernel::ffi \
	--with-derive-default --no-layout-tests --no-debug '.*' --no-doc-comments \
	--no-recursive-allowlist --blocklist-function dm_early_create --allowlist-function crc32c \
	--allowlist-file '.*/(device-mapper|dm/helpers)\.h' \
	-- $(dm_bindgen_cflags) -Wp,-MMD,$(depfile)

$(obj)/$(dm_bindings): $(src)/src/dm/helpers.h FORCE
	$(call if_changed_dep,dm_bindgen)

$(obj)/src/module.o: $(obj)/$(dm_bindings)
