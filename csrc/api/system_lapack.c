/* The stand-alone library's link to BLAS and LAPACK. Fortran passes the length of each character
 * argument after the others, and compilers rely on it being there. */
#include "enkfml.h"

typedef ek_blas_int integer;

void dgemm_(char *, char *, integer *, integer *, integer *, double *, double *, integer *,
            double *, integer *, double *, double *, integer *, size_t, size_t);
void dsyevd_(char *, char *, integer *, double *, integer *, double *, double *, integer *,
             integer *, integer *, integer *, size_t, size_t);
void dgesvd_(char *, char *, integer *, integer *, double *, integer *, double *, double *,
             integer *, double *, integer *, double *, integer *, integer *, size_t, size_t);
void dsytrd_(char *, integer *, double *, integer *, double *, double *, double *, double *,
             integer *, integer *, size_t);

static void dgemm(char *transa, char *transb, integer *m, integer *n, integer *k, double *alpha,
                  double *a, integer *lda, double *b, integer *ldb, double *beta, double *c,
                  integer *ldc)
{
    dgemm_(transa, transb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, 1, 1);
}

static void dsyevd(char *jobz, char *uplo, integer *n, double *a, integer *lda, double *w,
                   double *work, integer *lwork, integer *iwork, integer *liwork, integer *info)
{
    dsyevd_(jobz, uplo, n, a, lda, w, work, lwork, iwork, liwork, info, 1, 1);
}

static void dgesvd(char *jobu, char *jobvt, integer *m, integer *n, double *a, integer *lda,
                   double *s, double *u, integer *ldu, double *vt, integer *ldvt, double *work,
                   integer *lwork, integer *info)
{
    dgesvd_(jobu, jobvt, m, n, a, lda, s, u, ldu, vt, ldvt, work, lwork, info, 1, 1);
}

static void dsytrd(char *uplo, integer *n, double *a, integer *lda, double *d, double *e,
                   double *tau, double *work, integer *lwork, integer *info)
{
    dsytrd_(uplo, n, a, lda, d, e, tau, work, lwork, info, 1);
}

void ek_default_context(ek_context *context)
{
    static const ek_lapack lapack = {dgemm, dsyevd, dgesvd, dsytrd};
    *context = (ek_context){.lapack = &lapack, .kernels = ek_select_kernels(NULL), .workers = 1};
}
