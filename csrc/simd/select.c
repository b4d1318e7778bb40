/* Chooses kernels that both the processor and the operating system support. */
#include <string.h>

#include "simd/kernels.h"

extern const ek_kernels ek_kernels_baseline;
#ifdef EK_HAVE_WIDE
/* The AVX-512 source at its own vector width but in baseline instructions, so that machines
 * without AVX-512 can test it. Never chosen unless named. */
extern const ek_kernels ek_kernels_wide;
#endif

#ifdef EK_HAVE_X86
#include <cpuid.h>

extern const ek_kernels ek_kernels_avx2, ek_kernels_avx512;

enum { SAVES_AVX = 0x06, SAVES_AVX512 = 0xe6 };

static int supports(unsigned extension, unsigned saved_registers)
{
    unsigned a, b, c, d, needed = bit_OSXSAVE | bit_AVX | bit_FMA;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & needed) != needed)
        return 0;
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    if ((a & saved_registers) != saved_registers)
        return 0;
    return __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & extension) == extension;
}
#endif

static int wanted(const char *name, const ek_kernels *kernels)
{
    return !name || !strcmp(name, kernels->name);
}

const ek_kernels *ek_select_kernels(const char *name)
{
#ifdef EK_HAVE_X86
    if (wanted(name, &ek_kernels_avx512) && supports(bit_AVX2 | bit_AVX512F, SAVES_AVX512))
        return &ek_kernels_avx512;
    if (wanted(name, &ek_kernels_avx2) && supports(bit_AVX2, SAVES_AVX))
        return &ek_kernels_avx2;
#endif
    if (wanted(name, &ek_kernels_baseline))
        return &ek_kernels_baseline;
#ifdef EK_HAVE_WIDE
    if (wanted(name, &ek_kernels_wide))
        return &ek_kernels_wide;
#endif
    return NULL;
}
