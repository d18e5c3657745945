/* The least that a Cortex-M needs, on QEMU's MPS2 boards. Newlib prints through semihosting. */
#include <stdint.h>
#include <stdlib.h>

extern void _start(void);

static void reset(void) {
    *(volatile uint32_t *)0xE000ED88 |= 0xFu << 20; /* switches the floating-point unit on */
    __asm__ volatile("dsb; isb");
    _start();
}

static void fault(void) { _Exit(3); }

/* The first stack pointer, then the handlers. The link puts this at address 0. */
__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20400000, reset, fault, fault, fault, fault, fault};
