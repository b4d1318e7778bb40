/* Learns the forcing of Lorenz-96 with the LETKF, and prints the final ensemble mean.
 *
 *     cc cycle.c $(pkg-config --cflags --libs enkfml) -lm && ./a.out
 *
 * Sines stand in for random numbers, so that cycle.f90 and the tests can do exactly the same. */
#include <enkfml.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

enum { SITES = 20, COLUMNS = SITES + 1, MEMBERS = 15, REACH = 7, CYCLES = 100 };
#define LINKS (SITES * (2 * REACH + 1))

static double noise(int k) { return sqrt(2) * sin((double)k * k); }

static void check(ek_status status)
{
    if (status != EK_OK) {
        fprintf(stderr, "%s\n", ek_status_text(status));
        exit(1);
    }
}

int main(void)
{
    ek_context context;
    ek_default_context(&context);
    const ek_model model = {EK_MODEL_LORENZ96, 0, SITES, 1, 0.05, NULL};

    /* Every site is observed. The last column, the forcing, is at no site. */
    int32_t site[COLUMNS], neighbour[LINKS];
    int64_t start[SITES + 1] = {0};
    double weight[LINKS];
    for (int s = 0, k = 0; s < SITES; start[++s] = k) {
        site[s] = s;
        for (int offset = -REACH; offset <= REACH; offset++, k++) {
            neighbour[k] = (s + offset + SITES) % SITES;
            weight[k] = ek_gaspari_cohn(offset, 4.0);
        }
    }
    site[SITES] = -1;
    const ek_localisation where = {SITES, site, site, start, neighbour, weight, EK_NO_TAPER, 0};

    size_t doubles = ek_local_analysis_workspace(&context, MEMBERS, COLUMNS, SITES, &where) +
                     ek_advance_workspace(&context, &model, MEMBERS);
    double *workspace = malloc(doubles * sizeof *workspace);
    double truth[COLUMNS], ensemble[MEMBERS][COLUMNS], predicted[MEMBERS][SITES];
    double values[SITES], std[SITES];
    int draws = 0;
    for (int i = 0; i < COLUMNS; i++)
        truth[i] = i < SITES ? 3 * noise(++draws) : 8;
    for (int m = 0; m < MEMBERS; m++)
        for (int i = 0; i < COLUMNS; i++)
            ensemble[m][i] = (i < SITES ? truth[i] : 7) + noise(++draws);

    for (int cycle = 0; cycle < CYCLES; cycle++) {
        check(ek_advance(&context, &model, 1, truth, 0, 0.05, workspace));
        check(ek_advance(&context, &model, MEMBERS, ensemble[0], 0, 0.05, workspace));
        for (int i = 0; i < SITES; i++) {
            std[i] = 0.5;
            values[i] = truth[i] + std[i] * noise(++draws);
            for (int m = 0; m < MEMBERS; m++)
                predicted[m][i] = ensemble[m][i];
        }
        check(ek_letkf(&context, MEMBERS, COLUMNS, ensemble[0], SITES, predicted[0], values, std,
                       &where, ensemble[0], workspace));
    }
    for (int i = 0; i < COLUMNS; i++) {
        double sum = 0;
        for (int m = 0; m < MEMBERS; m++)
            sum += ensemble[m][i];
        printf("%.15e\n", sum / MEMBERS);
    }
    free(workspace);
    return 0;
}
