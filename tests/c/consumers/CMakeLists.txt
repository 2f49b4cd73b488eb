# A project that knows only the installed package. scripts/test-install copies the examples here.
cmake_minimum_required(VERSION 3.16)
project(consumer C CXX)
set(CMAKE_CXX_STANDARD 17)
find_package(Orbit 0.1 REQUIRED)

add_executable(shared deadlock_checker.cpp)
target_link_libraries(shared PRIVATE Orbit::orbit)
add_executable(static checkpointer.c)
target_link_libraries(static PRIVATE Orbit::orbit_static)
