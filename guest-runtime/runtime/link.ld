/* Physical addresses are offsets from the base. The addresses match src/abi.rs. */
ENTRY(_start)
PHDRS { code PT_LOAD FLAGS(5); }
SECTIONS {
    . = 0x200000000000;
    runtime_base = .;
    .text : AT(0) {
        KEEP(*(.traps))
        . = ALIGN(0x1000);
        KEEP(*(.stubs))
        *(.text .text.*)
        *(.rodata .rodata.* .data.rel.ro .data.rel.ro.* .got .got.plt)
    } :code
    ASSERT(. <= runtime_base + 0x8000, "the runtime outgrew its pages")
    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .note .note.* .comment) }
}
