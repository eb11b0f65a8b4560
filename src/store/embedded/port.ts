import { once } from 'node:events'
import { type AddressInfo, createServer } from 'node:net'

/** A loopback port that nothing listens on: `preferred` if it is free, and otherwise any. */
export async function freePort(preferred = 0): Promise<number> {
  const probe = createServer().listen(preferred, '127.0.0.1')
  try {
    await once(probe, 'listening')
  } catch (error) {
    if (preferred === 0) throw error
    return freePort()
  }
  const { port } = probe.address() as AddressInfo
  await once(probe.close(), 'close')
  return port
}
