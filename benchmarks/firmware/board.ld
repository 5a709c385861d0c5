/* The MPS2 AN500. The controller's memory follows the data. */
MEMORY {
    flash (rx) : ORIGIN = 0x00000000, LENGTH = 4M
    ram (rw) : ORIGIN = 0x20000000, LENGTH = 4M
}
ENTRY(reset)
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) *(.data.rel.ro*) } > flash
    .ARM.exidx : { *(.ARM.exidx*) } > flash
    .end : { flash_end = .; } > flash
    .data : { data_start = .; *(.data*) *(.bss*) . = ALIGN(8); data_end = .; } > ram
    stack_top = ORIGIN(ram) + LENGTH(ram);
    stack_bottom = stack_top - 64K;
}
