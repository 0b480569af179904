#pragma once

namespace longspan {

// The calling thread's own T. MinGW runs the destructors of thread-local objects after it has freed their memory (GCC
// bug 83562), so there a thread that ends leaves its T behind.
template <class T>
T& per_thread() {
#if defined(__MINGW32__)
  thread_local T* const value = new T;
  return *value;
#else
  thread_local T value;
  return value;
#endif
}

}  // namespace longspan
