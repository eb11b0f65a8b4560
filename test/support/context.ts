import { onTestFinished } from 'vitest'
import { testDatabase } from './database.js'
import { disable, openContext } from './open-context.js'

/**
 * A Context for the running test, with `settings` laid over the loopback config. `beside` another context it acts as a
 * second process: same database, same key.
 */
export async function testContext(settings: object = {}, beside?) {
  const context = await openContext(beside?.db.url ?? (await testDatabase()).url, settings, beside?.key)
  onTestFinished(context.close)
  return context
}

/** Enables a component for the running test. */
export async function enabled(component, argument?) {
  await component.enable({ first: true, argument })
  onTestFinished(() => disable(component))
  return component
}
