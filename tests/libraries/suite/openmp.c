/* What openmp.rs runs, in tasks and natively. */
#include <omp.h>

static long fibonacci(int n) {
    long first = 0, second = 0;
    if (n < 2) return n;
#pragma omp task shared(first)
    first = fibonacci(n - 1);
#pragma omp task shared(second)
    second = fibonacci(n - 2);
#pragma omp taskwait
    return first + second;
}

void compute(long answers[4]) {
    long sum = 0, members = 0, sequence = 0, tree = 0;
    for (int region = 0; region < 20; region++) {
#pragma omp parallel for num_threads(4) schedule(dynamic, 100) reduction(+ : sum)
        for (long i = 0; i < 10000; i++) sum += i * i % 1009;
    }
#pragma omp parallel num_threads(2)
    {
#pragma omp critical
        members += 1 << omp_get_thread_num();
#pragma omp for ordered schedule(static, 1)
        for (long i = 1; i < 10; i++) {
#pragma omp ordered
            sequence = 10 * sequence + i;
        }
#pragma omp single
        tree = fibonacci(12);
    }
    answers[0] = sum, answers[1] = members, answers[2] = sequence, answers[3] = tree;
}
