import day from './life/day.js'
import live from './life/live.js'
import months from './life/months.js'
import type { Figure, Part } from './measure.js'

/** An archive that runs for ever on a simulated network, at three lengths of time. */
const life: Part = async (options) => {
  const figures: Figure[] = []
  for (const [stage, part] of Object.entries({ live, day, months }))
    for (const figure of await part(options)) figures.push({ ...figure, name: `${stage}: ${figure.name}` })
  return figures
}

export default life
