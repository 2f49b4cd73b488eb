/* The addresses match src/helper.rs. */
ENTRY(_start)
PHDRS { code PT_LOAD FILEHDR PHDRS FLAGS(5); stack PT_GNU_STACK FLAGS(6); }
SECTIONS {
    . = 0x20001ff00000 + SIZEOF_HEADERS;
    .text : {
        *(.text .text.*)
        *(.rodata .rodata.* .data.rel.ro .data.rel.ro.* .got .got.plt)
    } :code
    ASSERT(. <= 0x20001ff04000, "the helper outgrew its pages")
    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .note .note.* .comment) }
}
