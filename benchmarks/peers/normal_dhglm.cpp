#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_MATRIX(X);
  DATA_VECTOR(x1);
  DATA_IVECTOR(g);
  PARAMETER_VECTOR(beta);
  PARAMETER_VECTOR(gamma);
  PARAMETER_VECTOR(log_var);
  PARAMETER_VECTOR(v);
  PARAMETER_VECTOR(b);
  vector<Type> fixed = X * beta;
  Type h = dnorm(v, Type(0), exp(log_var(0) / 2), true).sum();
  h += dnorm(b, Type(0), exp(log_var(1) / 2), true).sum();
  for (int i = 0; i < y.size(); i++) {
    Type log_phi = gamma(0) + gamma(1) * x1(i) + b(g(i));
    h += dnorm(y(i), fixed(i) + v(g(i)), exp(log_phi / 2), true);
  }
  return -h;
}
