#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  PARAMETER(gamma);
  PARAMETER(log_var);
  PARAMETER(z);
  PARAMETER_VECTOR(b);
  Type sd = exp(log_var / 2), rho = tanh(z);
  Type h = dnorm(b(0), Type(0), sd * cosh(z), true);
  for (int t = 1; t < y.size(); t++) h += dnorm(b(t), rho * b(t - 1), sd, true);
  for (int t = 0; t < y.size(); t++) h += dnorm(y(t), Type(0), exp((gamma + b(t)) / 2), true);
  return -h;
}
