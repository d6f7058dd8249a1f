# Builds the CPU kernels as plain shared libraries, one for each precision and instruction set.
# The package picks one at run time. With no suitable compiler it is installed without them.
cmake_minimum_required(VERSION 3.18)
project(cupyrecon LANGUAGES NONE)

# NVRTC compiles these sources on the user's GPU.
install(DIRECTORY kernels DESTINATION cupyrecon/backend PATTERN cpu EXCLUDE)

include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
endif()
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC)
  message(WARNING "Found neither GCC nor Clang: cupyrecon will use its slow NumPy backend on the CPU")
  return()
endif()

option(WIDE_SIMD "Also build for AVX2 and AVX-512" ON)
set(instruction_sets baseline)
if(WIDE_SIMD AND CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  list(APPEND instruction_sets avx2 avx512)
endif()
file(GLOB sources CONFIGURE_DEPENDS kernels/cpu/*.cpp)
# So that the zeros of padding are never added.
set_source_files_properties(kernels/cpu/fft.cpp PROPERTIES COMPILE_OPTIONS -fno-signed-zeros)

foreach(instructions IN LISTS instruction_sets)
  foreach(precision single double)
    set(target kernels_${instructions}_${precision})
    if(target STREQUAL kernels_avx512_double)  # double precision is seldom used, and takes AVX2
      continue()
    endif()
    add_library(${target} MODULE ${sources})
    set_target_properties(${target} PROPERTIES PREFIX lib SUFFIX .so CXX_STANDARD 17
                                               CXX_VISIBILITY_PRESET hidden)
    target_include_directories(${target} PRIVATE kernels)
    target_compile_options(${target} PRIVATE -O3 -Wall -ffp-contract=fast -fno-math-errno
                                             -fno-trapping-math -fno-strict-aliasing -fopenmp-simd)
    if(instructions STREQUAL avx2)
      target_compile_options(${target} PRIVATE -mavx2 -mfma)
    elseif(instructions STREQUAL avx512)
      target_compile_options(${target} PRIVATE -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
    endif()
    if(precision STREQUAL double)
      target_compile_definitions(${target} PRIVATE DOUBLE_PRECISION)
    endif()
    install(TARGETS ${target} DESTINATION cupyrecon/backend/compiled)
  endforeach()
endforeach()
