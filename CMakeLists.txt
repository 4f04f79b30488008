cmake_minimum_required(VERSION 3.20)
project(qmag_nav)

option(QMAG_NAV_LIVE_SOURCES "Run the checkout's files, which scripts/activate puts on the path" OFF)

if("$ENV{ROS_DISTRO}" MATCHES "^(foxy|galactic|humble|iron|melodic|noetic)$")
  message(FATAL_ERROR "qmag_nav needs ROS 2 Jazzy, not $ENV{ROS_DISTRO}.")
endif()

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(builtin_interfaces REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(std_msgs REQUIRED)

file(GLOB messages CONFIGURE_DEPENDS RELATIVE "${PROJECT_SOURCE_DIR}" msg/*.msg srv/*.srv)
rosidl_generate_interfaces(${PROJECT_NAME} ${messages}
  DEPENDENCIES builtin_interfaces geometry_msgs std_msgs)
# CMake refuses to export NumPy's include folder when the virtual environment is in the checkout.
set_property(TARGET ${PROJECT_NAME}__rosidl_generator_py PROPERTY INTERFACE_INCLUDE_DIRECTORIES "")

foreach(node autopilot driver estimator feeder launch_planner localizer replay_starter simulator)
  string(REPLACE feeder ekf_feeder module nodes.${node})
  string(REPLACE nodes.launch_ launch. module ${module})
  configure_file(cmake/node.py.in "nodes/${node}" @ONLY)
  install(PROGRAMS "${PROJECT_BINARY_DIR}/nodes/${node}" DESTINATION lib/${PROJECT_NAME})
endforeach()
install(PROGRAMS cmake/qmag-nav DESTINATION bin)

if(QMAG_NAV_LIVE_SOURCES)
  # A link for each file, since `ros2 launch` does not look inside a linked folder.
  install(CODE "set(checkout \"${PROJECT_SOURCE_DIR}\")")
  install(CODE [[
    foreach(folder config launch maps)
      set(share "${CMAKE_INSTALL_PREFIX}/share/qmag_nav/${folder}")
      file(REMOVE_RECURSE "${share}")
      file(MAKE_DIRECTORY "${share}")
      file(GLOB names LIST_DIRECTORIES false RELATIVE "${checkout}/${folder}" "${checkout}/${folder}/*")
      foreach(name IN LISTS names)
        file(CREATE_LINK "${checkout}/${folder}/${name}" "${share}/${name}" SYMBOLIC)
      endforeach()
    endforeach()
  ]])
else()
  # The generated messages already own the Python package's name, so the sources join them there.
  set(python_package "${PYTHON_INSTALL_DIR}/${PROJECT_NAME}")
  install(DIRECTORY qmag_nav/ DESTINATION "${python_package}"
    PATTERN "__pycache__" EXCLUDE PATTERN "*.so" EXCLUDE)
  find_package(Python3 REQUIRED COMPONENTS Interpreter Development.Module)
  file(GLOB kernels CONFIGURE_DEPENDS qmag_nav/localization/_kernels/*.c)
  foreach(source IN LISTS kernels)
    get_filename_component(kernel "${source}" NAME_WE)
    Python3_add_library(${kernel} MODULE WITH_SOABI "${source}")
    target_compile_options(${kernel} PRIVATE -O3)
    install(TARGETS ${kernel} DESTINATION "${python_package}/localization/_kernels")
  endforeach()
  install(DIRECTORY config maps msg DESTINATION "${python_package}/_data")
  install(DIRECTORY config launch maps DESTINATION share/${PROJECT_NAME}
    PATTERN "__pycache__" EXCLUDE)
endif()

ament_export_dependencies(rosidl_default_runtime)
ament_package()
