// The namespace of this family's code for one variant.
#pragma once

#include "cpu/bricks/plan.h"
#include "cpu/simd.h"

namespace lri::cpu::LRI_VARIANT::bricks {

using namespace cpu::bricks;

}  // namespace lri::cpu::LRI_VARIANT::bricks
