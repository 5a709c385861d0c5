<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="{{ name | e }}, region {{ region | e }}" guid="{{ guid }}"
  description="Model predictive control of transient frequency. It has not run on real hardware."
  license="MIT" generationTool="pmpc {{ version }}" variableNamingConvention="flat">
  <CoSimulation modelIdentifier="{{ prefix }}" canHandleVariableCommunicationStepSize="true"
    canGetAndSetFMUstate="true">
    <SourceFiles>
      <File name="{{ prefix }}_fmu.c"/>
    </SourceFiles>
  </CoSimulation>
  <UnitDefinitions>
{% for unit in (inputs + outputs) | map(attribute="unit") | unique %}
    <Unit name="{{ unit }}"/>
{% endfor %}
  </UnitDefinitions>
  <DefaultExperiment startTime="0" stepSize="{{ step_s }}"/>
  <ModelVariables>
{% for signal in inputs + outputs %}
    <ScalarVariable name="{{ signal.name }}" valueReference="{{ loop.index0 }}" variability="discrete"
{% if signal.direction == "in" %}
      causality="input" description="{{ signal.meaning | e }}">
      <Real unit="{{ signal.unit }}" start="NaN"/>
{% else %}
      causality="output" initial="exact" description="{{ signal.meaning | e }}">
      <Real unit="{{ signal.unit }}" start="0"/>
{% endif %}
    </ScalarVariable>
{% endfor %}
    <ScalarVariable name="status" valueReference="0" variability="discrete"
      causality="output" initial="exact" description="of the last step; see the documentation">
      <Integer start="0"/>
    </ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs>
{% for at in range(outputs | length + 1) %}
      <Unknown index="{{ inputs | length + at + 1 }}" dependencies=""/>
{% endfor %}
    </Outputs>
  </ModelStructure>
</fmiModelDescription>
