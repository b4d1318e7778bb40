/* The C API against exact solutions. CI runs it under the sanitizers, and on aarch64. Workspaces
 * have exactly the size asked for, so that the sanitizer sees any overrun. */
#include <enkfml.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static int passed, failed, draws;

#define CHECK(condition)                                                                           \
    ((condition) ? passed++ : (printf("line %d: %s\n", __LINE__, #condition), failed++))

static double noise(void)
{
    draws++;
    return sqrt(2) * sin((double)draws * draws);
}

static double *doubles(size_t count) { return malloc((count ? count : 1) * sizeof(double)); }

static double distance(const double *a, const double *b, int count)
{
    double largest = 0;
    for (int k = 0; k < count; k++)
        largest = fabs(a[k] - b[k]) <= largest ? largest : fabs(a[k] - b[k]);
    return largest;
}

static void one_after_another(void *team, ek_task task, void *argument)
{
    for (int worker = *(int *)team - 1; worker >= 0; worker--)
        task(argument, worker);
}

/* Many equal observations of one variable: the scalar Kalman filter. */
static void test_scalar(const ek_context *context, int members, int count, double error)
{
    double *x = doubles(members), *predicted = doubles(members * count);
    double *values = doubles(count), *std = doubles(count);
    double *workspace = doubles(ek_etkf_workspace(members, count)), mean[2] = {0},
           variance[2] = {0};
    for (int k = 0; k < members * count; k++) {
        predicted[k] = x[k / count] = k % count ? x[k / count] : noise();
        values[k % count] = 2;
        std[k % count] = error;
    }
    for (int pass = 0; pass < 2; pass++) {
        for (int m = 0; m < members; m++)
            mean[pass] += x[m] / members;
        for (int m = 0; m < members; m++)
            variance[pass] += (x[m] - mean[pass]) * (x[m] - mean[pass]) / (members - 1);
        if (!pass)
            CHECK(!ek_etkf(context, members, 1, x, count, predicted, values, std, x, workspace));
    }
    const double gain = variance[0] / (variance[0] + error * error / count);
    CHECK(fabs(mean[1] - mean[0] - gain * (2 - mean[0])) < 1e-9);
    CHECK(fabs(variance[1] - (1 - gain) * variance[0]) < 1e-9);
    std[0] = -1;
    CHECK(ek_etkf(context, members, 1, x, count, predicted, values, std, x, workspace) ==
          EK_BAD_ARGUMENT);
    free(x), free(predicted), free(values), free(std), free(workspace);
}

/* A ring with one global parameter. With every weight 1 both filters are the ETKF; otherwise they
 * must not depend on the workers or on the route. */
static void test_local(const ek_context *context, int members, int sites, int reach, double error)
{
    const int columns = sites + 1, size = members * columns, each = 2 * reach + 1;
    const int whole = each == sites;
    double *x = doubles(size), *predicted = doubles(members * sites), *values = doubles(sites);
    double *std = doubles(sites), *weight = doubles(sites * each);
    double *result = doubles(size), *expected = doubles(size);
    int32_t *site = malloc(columns * sizeof *site), *near = malloc(sites * each * sizeof *near);
    int64_t *start = malloc(columns * sizeof *start);
    for (int k = 0; k < size; k++) {
        x[k] = noise();
        if (k % columns < sites)
            predicted[k - k / columns] = x[k];
    }
    for (int s = 0; s <= sites; s++) {
        site[s] = s < sites ? s : -1;
        start[s] = s * each;
        for (int k = 0; s < sites && k < each; k++) {
            near[s * each + k] = (s + k - reach + sites) % sites;
            weight[s * each + k] = whole ? 1 : ek_gaspari_cohn(k - reach, (reach + 1) / 2.0);
            values[s] = s == 3 ? NAN : error * noise();
            std[s] = error;
        }
    }
    ek_localisation where = {sites, site, site, start, near, weight, whole ? 1 : EK_NO_TAPER, 0};
    ek_context other = *context;
    int workers = other.workers = 3;
    other.run_team = one_after_another;
    other.team = &workers;
    other.lapack_only = sites < 100;

    for (int method = 0; method < 2; method++) {
        for (int pass = 0; pass < 2; pass++) {
            const ek_context *used = pass ? &other : context;
            double *space =
                doubles(ek_local_analysis_workspace(used, members, columns, sites, &where));
            CHECK(!(method ? ek_lensrf : ek_letkf)(used, members, columns, x, sites, predicted,
                                                   values, std, &where, pass ? expected : result,
                                                   space));
            free(space);
        }
        CHECK(distance(result, expected, size) < 1e-8);
        CHECK(distance(result, x, size) > 1e-3);
        if (whole) {
            double *space = doubles(ek_etkf_workspace(members, sites));
            CHECK(!ek_etkf(context, members, columns, x, sites, predicted, values, std, expected,
                           space));
            CHECK(distance(result, expected, size) < 1e-8);
            free(space);
        }
    }
    near[0] = sites;
    CHECK(!ek_local_analysis_workspace(context, members, columns, sites, &where));
    free(x), free(predicted), free(values), free(std), free(weight), free(result), free(expected);
    free(site), free(near), free(start);
}

static void decay(double time, const double *x, const double *parameters, double *dxdt)
{
    dxdt[0] = -parameters[0] * time * x[0];
}

static ek_status advance(const ek_context *context, ek_model model, int members, double *ensemble)
{
    double *workspace = doubles(ek_advance_workspace(context, &model, members));
    ek_status status = ek_advance(context, &model, members, ensemble, 0, 0.37, workspace);
    free(workspace);
    return status;
}

static void test_advance(const ek_context *context)
{
    double pairs[] = {1, 2, 1, 3, 1, 4};
    CHECK(!advance(context, (ek_model){EK_MODEL_FUNCTION, 0, 1, 1, 0.001, decay}, 3, pairs));
    CHECK(fabs(pairs[4] - exp(-4 * 0.37 * 0.37 / 2)) < 1e-12);

    /* Lorenz-96 three ways: itself, as monomials, and as the uncoupled two-scale model. */
    double ring[7 + 1] = {[7] = 8}, monomial[7 + 18] = {[7] = 8, [10] = -1, [14] = -1, [18] = 1};
    double scales[14 + 4] = {[14] = 8, 0, 10, 10};
    for (int i = 0; i < 7; i++)
        ring[i] = monomial[i] = scales[i] = 3 * noise();
    CHECK(!advance(context, (ek_model){EK_MODEL_LORENZ96, 0, 7, 1, 0.05, NULL}, 1, ring));
    CHECK(!advance(context, (ek_model){EK_MODEL_MONOMIAL, 2, 7, 18, 0.05, NULL}, 1, monomial));
    CHECK(!advance(context, (ek_model){EK_MODEL_LORENZ05, 7, 14, 4, 0.05, NULL}, 1, scales));
    CHECK(distance(ring, monomial, 7) < 1e-11 && distance(ring, scales, 7) < 1e-11);

    double still[] = {sqrt(72), sqrt(72), 27, 10, 28, 8.0 / 3}, before[6];
    memcpy(before, still, sizeof still);
    CHECK(!advance(context, (ek_model){EK_MODEL_LORENZ63, 0, 3, 3, 0.01, NULL}, 1, still));
    CHECK(distance(still, before, 6) < 1e-11);
    ring[0] = 1e200;
    CHECK(advance(context, (ek_model){EK_MODEL_LORENZ96, 0, 7, 1, 0.05, NULL}, 1, ring) ==
          EK_NOT_FINITE);
    CHECK(advance(context, (ek_model){EK_MODEL_LORENZ96, 0, 3, 1, 0.05, NULL}, 1, ring) ==
          EK_BAD_ARGUMENT);
}

int main(void)
{
    const char *names[] = {"baseline", "wide", "avx2", "avx512"};
    const int members[] = {3, 9, 41};
    const double errors[] = {5, 0.5, 0.01};
    ek_context context;
    ek_default_context(&context);
    for (int k = 0; k < 4; k++) {
        if (!(context.kernels = ek_select_kernels(names[k])))
            continue;
        for (int i = 0; i < 9; i++) {
            test_scalar(&context, members[i / 3], 1, errors[i % 3]);
            test_scalar(&context, members[i / 3], 150, errors[i % 3]);
            test_local(&context, members[i / 3], 11, 5, errors[i % 3]);
            test_local(&context, members[i / 3], 31, 2, errors[i % 3]);
        }
        test_local(&context, 6, 2100, 2, 2);
        test_advance(&context);
    }
    printf("%d passed, %d failed\n", passed, failed);
    return failed != 0;
}
